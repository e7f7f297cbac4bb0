// pm2 start examples/pm2/ecosystem.config.cjs
// The count is shared by the instances, and survives `pm2 reload visits`.
module.exports = {
  apps: [{ name: 'visits', script: `${__dirname}/app.cjs`, exec_mode: 'cluster', instances: 2 }],
}
