// NestJS in a cluster. The primary owns the cache, and each worker runs the application.
import cluster from 'node:cluster'
import { CACHE_MANAGER, CacheModule } from '@nestjs/cache-manager'
import { Controller, Get, Inject, Module, Param } from '@nestjs/common'
import { NestFactory } from '@nestjs/core'
import type { Cache } from 'cache-manager'
import { serve } from 'hivecache'
import { KeyvStore } from 'hivecache/keyv'
import { Keyv } from 'keyv'

@Controller('products')
class ProductsController {
  constructor(@Inject(CACHE_MANAGER) private readonly cache: Cache) {}

  @Get(':id')
  async find(@Param('id') id: string) {
    const load = async () => ({ id, loadedBy: process.pid })
    return { product: await this.cache.wrap(`product:${id}`, load), servedBy: process.pid }
  }
}

@Module({
  imports: [
    CacheModule.registerAsync({
      useFactory: () => ({
        stores: [new Keyv({ store: new KeyvStore({ max: 10_000 }) })],
        ttl: 60_000,
      }),
    }),
  ],
  controllers: [ProductsController],
})
class AppModule {}

async function main() {
  if (cluster.isPrimary) {
    await serve()
    for (let i = 0; i < 2; i++) cluster.fork()
    return
  }
  const app = await NestFactory.create(AppModule, { logger: ['error', 'warn'] })
  await app.listen(process.env.PORT ?? 3000, '127.0.0.1')
  console.log(`Worker ${process.pid} listens on ${await app.getUrl()}`)
}

void main()
