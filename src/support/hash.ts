import { createHash } from 'node:crypto';

/** 128 bits of SHA-256, as Postgres prints a uuid. */
export function hashToUuid(...parts: (string | Float32Array)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(`${part.length}:`).update(part);
  return hash.digest('hex').replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5');
}
