import { readFile } from 'node:fs/promises';
import { inflateSync } from 'node:zlib';
import { getDocumentProxy } from 'unpdf';
import { RagError } from '../../errors.js';
import { yieldIfBusy } from '../../support/event-loop.js';
import { limits } from '../../support/limits.js';
import type { Extracted } from '../extracted.js';
import { tooLarge, unreadable } from '../problem.js';
import { noticesFor } from './doubts.js';
import { layOut } from './layout.js';
import { type Page, type Pdf, readPage } from './page.js';
import { titleOf } from './title.js';

const needsMaps =
  'Its fonts need character maps, without which Chinese, Japanese or Korean text is lost: npm install pdfjs-dist';

export async function readPdf(bytes: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  await checkUnpackedSize(bytes);
  const { pages, title, bookmarks, lacksMaps } = await extract(bytes).catch((cause: Error) => {
    if (cause instanceof RagError) throw cause;
    if (cause.name === 'PasswordException')
      throw unreadable('It is encrypted. Save a copy without the password.', cause);
    throw unreadable(
      cause.name === 'InvalidPDFException'
        ? 'It is not a valid PDF file.'
        : "pdf.js could not read it. See this error's cause.",
      cause,
    );
  });
  if (pages.every(({ pieces, fields }) => pieces.length + fields.length === 0))
    throw unreadable(lacksMaps ? needsMaps : 'It has no text, so it is probably a scan. Run OCR on it first.');
  if (lacksMaps) onNotice(needsMaps);
  for (const notice of noticesFor(pages)) onNotice(notice);
  return { text: (await layOut(pages, bookmarks)).join('\f'), format: 'paged', title };
}

interface Contents {
  pages: Page[];
  title: string | undefined;
  bookmarks: string[];
  lacksMaps: boolean;
}

async function extract(bytes: Buffer): Promise<Contents> {
  let lacksMaps = false;
  // unpdf gives the folders of pdfjs-dist if the app has it. Without its maps, pdf.js leaves text out in silence.
  class BinaryDataFactory {
    constructor(private readonly folders: Record<string, string | null>) {}

    async fetch({ kind, filename }: { kind: string; filename: string }): Promise<Uint8Array> {
      try {
        return new Uint8Array(await readFile(new URL(filename, this.folders[kind]!)));
      } catch (error) {
        lacksMaps ||= kind === 'cMapUrl';
        throw error;
      }
    }
  }
  // With no room for images, pdf.js does not unpack them when it lists what a page draws.
  const options = { verbosity: 0, BinaryDataFactory, maxImageSize: 0, disableFontFace: true };
  const pdf = await getDocumentProxy(new Uint8Array(bytes), options);
  try {
    const pages: Page[] = [];
    let characters = 0;
    for (let number = 1; number <= pdf.numPages; number++) {
      await yieldIfBusy();
      const page = await readPage(pdf, number);
      pages.push(page);
      for (const { text } of [...page.pieces, ...page.fields]) characters += text.length;
      if (characters > limits.documentBytes) throw tooLarge('Its text', limits.documentBytes);
    }
    const { Title } = (await pdf.getMetadata()).info as { Title?: unknown };
    return { pages, title: titleOf(Title), bookmarks: await bookmarksOf(pdf), lacksMaps };
  } finally {
    await pdf.loadingTask.destroy();
  }
}

async function bookmarksOf(pdf: Pdf): Promise<string[]> {
  const all = [...((await pdf.getOutline()) ?? [])];
  for (const { items } of all) for (const item of items) all.push(item);
  return all.map(({ title }) => title);
}

// pdf.js has no limit on what it unpacks. Images are passed over, because reading text never unpacks them.
async function checkUnpackedSize(bytes: Buffer): Promise<void> {
  let left: number = limits.unpackedBytes;
  for (let at = bytes.indexOf('stream'); at !== -1; at = bytes.indexOf('stream', at + 6)) {
    await yieldIfBusy();
    const before = bytes.toString('latin1', Math.max(0, at - 512), at);
    const dictionary = before.slice(before.lastIndexOf(' obj') + 1);
    if (!/>>\s*$/.test(dictionary) || /\/Subtype\s*\/Image/.test(dictionary)) continue;
    let data = bytes.subarray(bytes.indexOf('\n', at) + 1);
    try {
      for (const _ of dictionary.matchAll(/\/Fl(ateDecode)?\b/g)) {
        data = inflateSync(data, { maxOutputLength: Math.max(1, left) });
        left -= data.length;
      }
    } catch (error) {
      // Any other fault is for pdf.js to judge: the stream may be encrypted, or behind another filter.
      if ((error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE')
        throw tooLarge('Its unpacked size', limits.unpackedBytes);
    }
  }
}
