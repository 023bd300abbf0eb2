import mammoth from 'mammoth';
import yauzl from 'yauzl';
import { RagError } from '../errors.js';
import { limits } from '../limits.js';
import { normalizeText } from './decode.js';
import type { Extracted } from './extracted.js';
import { readHtml } from './html.js';
import { tooLarge, unreadable } from './problem.js';

export async function readDocx(buffer: Buffer): Promise<Extracted> {
  // Word wraps an encrypted document in the container of its older format.
  if (buffer.toString('hex', 0, 4) === 'd0cf11e0') {
    throw unreadable('It is encrypted, or in the older .doc format. Save it again as .docx, without a password.');
  }
  try {
    await checkUnpackedSize(buffer);
    const { value } = await mammoth.convertToHtml(
      { buffer },
      {
        styleMap: ["p[style-name='Title'] => h1:fresh"],
        // Images are never unpacked; their descriptions stay.
        convertImage: mammoth.images.imgElement(async () => ({ src: '' })),
      },
    );
    return readHtml(normalizeText(value));
  } catch (cause) {
    throw cause instanceof RagError
      ? cause
      : unreadable('It is not a valid .docx file. Open it and save it again.', cause);
  }
}

// The sizes that a zip declares may be false, so each part is also unpacked once, which stops as soon as one is.
function checkUnpackedSize(buffer: Buffer): Promise<void> {
  return new Promise((resolve, reject) => {
    yauzl.fromBuffer(buffer, { lazyEntries: true, validateEntrySizes: true }, (error, zip) => {
      if (error) return reject(error);
      let markup = 0;
      let total = 0;
      zip.on('error', reject).on('end', resolve);
      zip.on('entry', (entry: yauzl.Entry) => {
        total += entry.uncompressedSize;
        if (/\.(xml|rels)$/i.test(entry.fileName)) markup += entry.uncompressedSize;
        if (markup > limits.markupBytes) return reject(tooLarge('Its unpacked text', limits.markupBytes));
        if (total > limits.unpackedBytes) return reject(tooLarge('Its unpacked size', limits.unpackedBytes));
        zip.openReadStream(entry, (failure, stream) => {
          if (failure) return reject(failure);
          stream
            .on('error', reject)
            .on('end', () => zip.readEntry())
            .resume();
        });
      });
      zip.readEntry();
    });
  });
}
