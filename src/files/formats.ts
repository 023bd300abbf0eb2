// Which reader a file gets. Each parser loads when its first file comes.

import { basename, extname } from 'node:path';
import { type Decoding, decodeText } from './decode.js';
import type { Extracted } from './extracted.js';
import { parseJson, parseJsonLines } from './json.js';
import { readMarkdown } from './markdown.js';
import { unreadable } from './problem.js';
import { type RecordFields, type SourceRecord, toDocuments } from './records.js';

export interface Reading {
  bytes: Buffer;
  /** The file's id. */
  path: string;
  decoding: Decoding;
  fields: RecordFields;
  onNotice(message: string): void;
}

export type Reader = (reading: Reading) => Promise<Extracted | Extracted[]>;

const textOf = ({ bytes, decoding }: Reading): Promise<string> => decodeText(bytes, decoding);

const records =
  (parse: (text: string, reading: Reading) => Promise<SourceRecord[]>): Reader =>
  async (reading) => {
    const text = await textOf(reading);
    // Taking it for no records would let a sync delete them all.
    if (text === '') throw unreadable('It is empty, as after a failed export.');
    // Data copied from a chat or a wiki comes in a code fence.
    const data = text.startsWith('```') && text.endsWith('\n```') ? text.slice(text.indexOf('\n'), -3) : text;
    return toDocuments(await parse(data, reading), reading.fields, reading.onNotice);
  };

const delimited = (isTsv: boolean): Reader =>
  records(async (text, { onNotice }) => (await import('./csv.js')).parseCsv(text, isTsv, onNotice));

const plainText: Reader = async (reading) => ({ text: await textOf(reading), format: 'text' });

const html: Reader = async ({ bytes, decoding }) => {
  const declared = /<(?:meta[^>]*charset|\?xml[^>]*encoding)\s*=\s*["']?([\w-]+)/i.exec(
    bytes.toString('latin1', 0, 2048),
  )?.[1];
  return (await import('./html.js')).readHtml(await decodeText(bytes, { ...decoding, declared }));
};

const code: Reader = async (reading) => ({ text: await textOf(reading), format: 'code', title: reading.path });

const byExtension = new Map<string, Reader>(
  Object.entries<Reader>({
    'md markdown mdown': async (reading) => readMarkdown(await textOf(reading), false),
    mdx: async (reading) => readMarkdown(await textOf(reading), true),
    'txt text rst adoc org tex log': plainText,
    'html htm xhtml': html,
    pdf: async ({ bytes, onNotice }) => (await import('./pdf.js')).readPdf(bytes, onNotice),
    docx: async ({ bytes, onNotice }) => (await import('./docx.js')).readDocx(bytes, onNotice),
    odt: async ({ bytes, onNotice }) => (await import('./odt.js')).readOdt(bytes, onNotice),
    rtf: async ({ bytes, onNotice }) => (await import('./rtf.js')).readRtf(bytes, onNotice),
    'xlsx xlsm': async ({ bytes, onNotice }) => (await import('./xlsx.js')).readXlsx(bytes, onNotice),
    'pptx pptm ppsx': async ({ bytes, onNotice }) => (await import('./pptx.js')).readPptx(bytes, onNotice),
    ods: async ({ bytes, onNotice }) => (await import('./ods.js')).readOds(bytes, onNotice),
    odp: async ({ bytes, onNotice }) => (await import('./odp.js')).readOdp(bytes, onNotice),
    csv: delimited(false),
    'tsv tab': delimited(true),
    json: records((text, { onNotice }) => parseJson(text, onNotice)),
    // Arrays are often saved under these names too.
    'jsonl ndjson': records((text, { onNotice }) =>
      /^\s*\[/.test(text) ? parseJson(text, onNotice) : parseJsonLines(text),
    ),
    'js mjs cjs jsx ts mts cts tsx vue svelte py rb php go rs java kt scala swift dart c h cc cpp hpp cs m lua r pl ex exs erl hs clj zig sh bash ps1 sql css scss proto graphql tf yaml yml toml':
      code,
  }).flatMap(([extensions, reader]) => extensions.split(' ').map((extension) => [`.${extension}`, reader] as const)),
);

export function readerFor(path: string): Reader | undefined {
  if (/^(readme|licen[cs]e|changelog|notice|authors|copying)$/i.test(basename(path))) return plainText;
  return byExtension.get(extname(path).toLowerCase());
}
