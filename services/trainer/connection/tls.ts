/** libpq's TLS modes and certificate files, as options for Node's TLS. */
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';
import type { ConnectionOptions, PeerCertificate, SecureVersion } from 'node:tls';
import { rootCertificates } from 'node:tls';
import { messageOf } from '../../support/errors.js';
import { homeFile } from './client-files.js';
import type { ResolvedParameters } from './parameters.js';

const SYSTEM_BUNDLES = ['/etc/ssl/certs/ca-certificates.crt', '/etc/pki/tls/certs/ca-bundle.crt', '/etc/ssl/cert.pem'];
const REVOCATION_LIST = /-----BEGIN X509 CRL-----[^-]+-----END X509 CRL-----/g;

function readIfPresent(path: string | undefined): string | undefined {
  return path && existsSync(path) ? readFileSync(path, 'utf8') : undefined;
}

function systemAuthorities(): string[] {
  const files = [process.env.SSL_CERT_FILE ?? SYSTEM_BUNDLES.find(existsSync), process.env.NODE_EXTRA_CA_CERTS];
  return [...rootCertificates, ...files.flatMap((path) => readIfPresent(path) ?? [])];
}

function revocationLists({ sslcrl, sslcrldir }: ResolvedParameters): string[] {
  const inFolder = sslcrldir ? readdirSync(sslcrldir).map((name) => join(sslcrldir, name)) : [];
  const paths = sslcrl || sslcrldir ? [sslcrl, ...inFolder] : [homeFile('.postgresql', 'root.crl')];
  return paths.flatMap((path) => readIfPresent(path)?.match(REVOCATION_LIST) ?? []);
}

/** Unlike Node's own check, libpq's also finds an IP address among the DNS names, or in the common name. */
function checkName(host: string, peer: PeerCertificate): Error | undefined {
  const certificate = new X509Certificate(peer.raw);
  const names = certificate.subjectAltName ?? '';
  const matches = isIP(host)
    ? certificate.checkIP(host) ||
      certificate.checkHost(host, { subject: names.includes('IP Address:') ? 'never' : 'always', wildcards: false })
    : certificate.checkHost(host, { partialWildcards: false });
  if (matches) return undefined;
  return new Error(`the server's certificate is for ${names || peer.subject.CN}, not for ${host}`);
}

function serverChecks(parameters: ResolvedParameters, host: string): ConnectionOptions {
  const { sslmode, sslrootcert } = parameters;
  if (sslmode === 'no-verify') return { rejectUnauthorized: false };
  const byName = { checkServerIdentity: (_: string, peer: PeerCertificate) => checkName(host, peer) };
  // As in libpq, a root certificate that exists is used in every mode.
  const ca = sslrootcert === 'system' ? undefined : readIfPresent(sslrootcert ?? homeFile('.postgresql', 'root.crt'));
  if (ca !== undefined) {
    const names = sslmode === 'verify-full' ? byName : { checkServerIdentity: () => undefined };
    return { ca, crl: revocationLists(parameters), rejectUnauthorized: true, ...names };
  }
  if (!sslmode.startsWith('verify')) return { rejectUnauthorized: false };
  if (sslrootcert && sslrootcert !== 'system') throw new Error(`the root certificate ${sslrootcert} does not exist`);
  // Public authorities sign for anyone, so here the name is checked even under verify-ca.
  return { ca: systemAuthorities(), rejectUnauthorized: true, ...byName };
}

function clientCertificate({ sslcert, sslkey, sslpassword, sslcertmode }: ResolvedParameters): ConnectionOptions {
  const certPath = sslcert ?? homeFile('.postgresql', 'postgresql.crt');
  const cert = sslcertmode === 'disable' ? undefined : readIfPresent(certPath);
  if (cert === undefined) {
    if (sslcertmode === 'require') throw new Error(`sslcertmode=require needs the certificate ${certPath}`);
    return {};
  }
  const keyPath = sslkey ?? homeFile('.postgresql', 'postgresql.key');
  try {
    const bytes = readFileSync(keyPath);
    const format = bytes.includes('-----BEGIN') ? 'pem' : 'der';
    const key = createPrivateKey({ key: bytes, format, type: 'pkcs8', passphrase: sslpassword ?? '' });
    return { cert, key: key.export({ format: 'pem', type: 'pkcs8' }) };
  } catch (error) {
    throw new Error(`the private key ${keyPath} cannot be used (${messageOf(error)}); check sslkey and sslpassword`);
  }
}

export function tlsOptions(parameters: ResolvedParameters, host: string): ConnectionOptions {
  return {
    ...serverChecks(parameters, host),
    ...clientCertificate(parameters),
    servername: isIP(host) || parameters.sslsni === '0' ? undefined : host,
    minVersion: parameters.ssl_min_protocol_version as SecureVersion | undefined,
    maxVersion: parameters.ssl_max_protocol_version as SecureVersion | undefined,
    ALPNProtocols: ['postgresql'],
  };
}
