import { RagError } from '../errors.js';

export const unreadable = (message: string, cause?: unknown): RagError =>
  new RagError('FILE_UNREADABLE', message, { cause });

export const unsupported = (): RagError => new RagError('FILE_UNSUPPORTED', 'Its type is not supported.');

export const tooLarge = (what: string, maxBytes: number): RagError =>
  new RagError('LIMIT_EXCEEDED', `${what} is over the limit of ${maxBytes / 2 ** 20} MiB. Split the file.`);

/** The number of the line that an offset lies in. */
export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = text.indexOf('\n'); at !== -1 && at < offset; at = text.indexOf('\n', at + 1)) line++;
  return line;
}
