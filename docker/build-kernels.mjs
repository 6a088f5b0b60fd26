// Compiles every kernel into the package's own cache, and fails if one does not build.
import { readdirSync } from 'node:fs';
import { loadAddon } from '../dist/models/kernels/addon.js';

process.env.ROWCAST_KERNELS = 'native';
for (const file of readdirSync(new URL('../services/models/kernels', import.meta.url))) {
  if (file.endsWith('.c')) loadAddon(file.slice(0, -'.c'.length));
}
