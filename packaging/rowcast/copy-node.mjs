// Copies Node out of a conda environment: the program, the libraries that it loads from there, and their licences.
//   node copy-node.mjs ENVIRONMENT TARGET
import { execFileSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join, relative, resolve } from 'node:path';

const [environment, target] = process.argv.slice(2).map((path) => resolve(path));
const loaded = execFileSync('ldd', [join(environment, 'bin', 'node')], { encoding: 'utf8' });
const libraries = [...loaded.matchAll(/=> (\/.*) \(0x/g)].map(([, path]) => relative(environment, path));
const files = ['bin/node', ...libraries.filter((path) => !path.startsWith('..'))];
for (const file of files) cpSync(realpathSync(join(environment, file)), join(target, file));

// Its OpenSSL looks for trusted certificates here.
mkdirSync(join(target, 'ssl'));
symlinkSync('/etc/ssl/certs/ca-certificates.crt', join(target, 'ssl', 'cert.pem'));

const credits = [];
const records = join(environment, 'conda-meta');
for (const record of readdirSync(records).filter((name) => name.endsWith('.json'))) {
  const { name, version, build, license, ...about } = JSON.parse(readFileSync(join(records, record), 'utf8'));
  if (!about.files.some((file) => files.includes(file))) continue;
  credits.push(`${name} ${version} (conda-forge build ${build}): ${license}\n`);
  const texts = [join(about.extracted_package_dir, 'info', 'licenses'), join(environment, 'share', 'licenses', name)];
  for (const folder of texts.filter(existsSync)) cpSync(folder, join(target, 'licences', name), { recursive: true });
}
writeFileSync(join(target, 'licences', 'PACKAGES'), credits.join(''));
