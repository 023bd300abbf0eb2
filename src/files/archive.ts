// The zip container of office files and e-books. Only the parts that a reader asks for are unpacked.

import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import yauzl from 'yauzl';
import { RagError } from '../errors.js';
import { limits } from '../support/limits.js';
import { tooLarge, unreadable } from './problem.js';

export interface Archive {
  has(name: string): boolean;
  /** Undefined if there is no such part. All parts read together may have `limits.markupBytes`. */
  read(name: string): Promise<Buffer | undefined>;
}

const compoundFileMagic = 'd0cf11e0';

// Office treats part names as case-insensitive, and some writers put backslashes or a leading slash in them.
const normalName = (name: string): string => name.replaceAll('\\', '/').replace(/^\/+/, '').toLowerCase();

/** `extension` names the format in messages, as in `docx`. */
export async function openArchive(bytes: Buffer, extension: string): Promise<Archive> {
  // Microsoft Office wraps an encrypted document in the container of its older formats.
  if (bytes.toString('hex', 0, 4) === compoundFileMagic) {
    throw unreadable(
      `It is encrypted, or in an older binary format. Save it again as .${extension}, without a password.`,
    );
  }
  refuseMisnamed(bytes, extension);
  const damaged = (cause: unknown): never => {
    throw cause instanceof RagError ? cause : invalid(extension, cause);
  };
  const { zip, entries } = await listEntries(withoutTrailer(bytes)).catch(damaged);
  const open = promisify<yauzl.Entry, NodeJS.ReadableStream>(zip.openReadStream.bind(zip));
  let unpacked = 0;
  return {
    has: (name) => entries.has(normalName(name)),
    async read(name) {
      const entry = entries.get(normalName(name));
      if (!entry) return undefined;
      if (entry.isEncrypted()) throw unreadable('It is encrypted. Save it again without a password.');
      // A declared size may be false, and yauzl stops unpacking as soon as one is.
      unpacked += entry.uncompressedSize;
      if (unpacked > limits.markupBytes) throw tooLarge('Its unpacked text', limits.markupBytes);
      return open(entry).then(buffer).catch(damaged);
    },
  };
}

// Exports from web applications often have the extension of the program that should open them.
const signatures: [RegExp, string][] = [
  [/^\s*\{\\rtf/, 'rtf'],
  [/^\s*<(!doctype html|html|table)\b/i, 'html'],
  [/^%PDF-/, 'pdf'],
  [/^(?!PK)[^\0\n<{]*[,;\t][^\0\n]*\n[^\0]*$/, 'csv'],
];

/** Names the real format, where the start of the file shows it. */
export function refuseMisnamed(bytes: Buffer, extension: string): void {
  const start = bytes.toString('utf8', 0, 512).replace(/^\uFEFF/, '');
  const real = signatures.find(([pattern]) => pattern.test(start))?.[1];
  if (real && (real !== 'csv' || /^(xlsx|ods)$/.test(extension)))
    throw unreadable(
      `It is not a valid .${extension} file. It looks like ${real.toUpperCase()}, so rename it to .${real}.`,
    );
}

export const invalid = (extension: string, cause?: unknown): RagError =>
  unreadable(`It is not a valid .${extension} file, or it is cut short. Open it and save it again.`, cause);

/** Downloads often end with a stray line break or padding, which office programs ignore and yauzl does not. */
function withoutTrailer(bytes: Buffer): Buffer {
  const end = bytes.lastIndexOf('PK\x05\x06');
  if (end < 20 || end + 22 > bytes.length) return bytes;
  // In a file that is cut short, the last end record may be that of an embedded file, whose offsets do not fit.
  const followsDirectory = bytes.readUInt32LE(end + 12) + bytes.readUInt32LE(end + 16) === end;
  const isZip64 = bytes.toString('latin1', end - 20, end - 16) === 'PK\x06\x07';
  return followsDirectory || isZip64 ? bytes.subarray(0, end + 22 + bytes.readUInt16LE(end + 20)) : bytes;
}

function listEntries(bytes: Buffer): Promise<{ zip: yauzl.ZipFile; entries: Map<string, yauzl.Entry> }> {
  return new Promise((resolve, reject) => {
    yauzl.fromBuffer(bytes, { validateEntrySizes: true, decodeStrings: false }, (error, zip) => {
      if (error) return reject(error);
      const entries = new Map<string, yauzl.Entry>();
      zip
        .on('entry', (entry: yauzl.Entry) => entries.set(normalName(entry.fileName.toString()), entry))
        .on('error', reject)
        .on('end', () => resolve({ zip, entries }));
    });
  });
}
