import { type Decoding, decodeText } from './decode.js';

/** Decodes XML or XHTML, which may declare its own encoding. */
export function decodeMarkup(bytes: Buffer, decoding: Decoding): Promise<string> {
  const declared = /<(?:\?xml[^>]*encoding|meta[^>]*charset)\s*=\s*["']?([\w-]+)/i.exec(
    bytes.toString('latin1', 0, 2048),
  )?.[1];
  return decodeText(bytes, { ...decoding, declared });
}
