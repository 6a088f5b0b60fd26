// Part of "npm run build". TensorFlow.js's packages are 65 MB, mostly bundles for browsers and source maps, and Node
// loads 3 MB of them. Those files go in dist/node_modules, where dist's imports find them.
import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const { resolve } = createRequire(import.meta.url);
const dist = process.argv[2] ?? fileURLToPath(new URL('../dist', import.meta.url));

for (const name of ['@tensorflow/tfjs-core', '@tensorflow/tfjs-backend-wasm']) {
  const manifest = resolve(`${name}/package.json`);
  const { version, license, main, repository } = JSON.parse(readFileSync(manifest, 'utf8'));
  const [from, to] = [dirname(manifest), join(dist, 'node_modules', name)];
  const programs = readdirSync(join(from, 'dist')).filter((file) => file.endsWith('.wasm'));
  mkdirSync(join(to, 'dist'), { recursive: true });
  for (const file of [main, ...programs.map((program) => join('dist', program))]) {
    copyFileSync(join(from, file), join(to, file));
  }
  // They come without the text of their licence, Apache 2.0. The library long, which they embed, has it.
  copyFileSync(createRequire(manifest).resolve('long/LICENSE'), join(to, 'LICENSE'));
  writeFileSync(join(to, 'package.json'), `${JSON.stringify({ name, version, license, main, repository }, null, 2)}\n`);
}
