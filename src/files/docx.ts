import { zipSync } from 'fflate';
import mammoth from 'mammoth';
import yauzl from 'yauzl';
import { RagError } from '../errors.js';
import { limits } from '../support/limits.js';
import { normalizeText } from './decode.js';
import { withReadableTags } from './docx-tags.js';
import type { Extracted } from './extracted.js';
import { readHtml } from './html.js';
import { tooLarge, unreadable } from './problem.js';

export async function readDocx(buffer: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  // Word wraps an encrypted document in the container of its older format.
  if (buffer.toString('hex', 0, 4) === 'd0cf11e0') {
    throw unreadable('It is encrypted, or in the older .doc format. Save it again as .docx, without a password.');
  }
  try {
    const parts = (await unpackMarkup(buffer)).map(([name, xml]) => [name, withReadableTags(xml)]);
    const { value, messages } = await mammoth.convertToHtml(
      { buffer: Buffer.from(zipSync(Object.fromEntries(parts), { level: 0 })) },
      {
        styleMap: ["p[style-name='Title'] => h1:fresh", "br[type='page'] => br", "br[type='column'] => br"],
        // Images are never unpacked; their descriptions stay.
        convertImage: mammoth.images.imgElement(async () => ({ src: '' })),
      },
    );
    if (messages.some(({ message }) => message.includes('w:altChunk')))
      onNotice('Part of it is another file, embedded whole, which was not read. Open it and save it again.');
    return readHtml(normalizeText(value));
  } catch (cause) {
    throw cause instanceof RagError
      ? cause
      : unreadable('It is not a valid .docx file. Open it and save it again.', cause);
  }
}

/** The XML parts, by name. The sizes that a zip declares may be false, and unpacking stops as soon as one is. */
function unpackMarkup(buffer: Buffer): Promise<[string, Buffer][]> {
  return new Promise((resolve, reject) => {
    yauzl.fromBuffer(buffer, { lazyEntries: true, validateEntrySizes: true }, (error, zip) => {
      if (error) return reject(error);
      const parts: [string, Buffer][] = [];
      let markup = 0;
      zip.on('error', reject).on('end', () => resolve(parts));
      zip.on('entry', (entry: yauzl.Entry) => {
        if (!/\.(xml|rels)$/i.test(entry.fileName)) return zip.readEntry();
        markup += entry.uncompressedSize;
        if (markup > limits.markupBytes) return reject(tooLarge('Its unpacked text', limits.markupBytes));
        zip.openReadStream(entry, (failure, stream) => {
          if (failure) return reject(failure);
          const pieces: Buffer[] = [];
          stream
            .on('error', reject)
            .on('data', (piece: Buffer) => pieces.push(piece))
            .on('end', () => {
              parts.push([entry.fileName, Buffer.concat(pieces)]);
              zip.readEntry();
            });
        });
      });
      zip.readEntry();
    });
  });
}
