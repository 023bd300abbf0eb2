// Which reader a file gets. Each parser loads when its first file comes.

import { basename, extname } from 'node:path';
import { type Decoding, decodeText } from './decode.js';
import type { Extracted } from './extracted.js';
import { parseJson, parseJsonLines } from './json.js';
import { readMarkdown } from './markdown.js';
import { decodeMarkup } from './markup-encoding.js';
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

const html: Reader = async ({ bytes, decoding }) =>
  (await import('./html.js')).readHtml(await decodeMarkup(bytes, decoding));

const code: Reader = async (reading) => ({ text: await textOf(reading), format: 'code', title: reading.path });

const xml: Reader = async ({ bytes, decoding, path }) => {
  const text = await decodeMarkup(bytes, decoding);
  await (await import('./xml-end.js')).checkXmlEnd(text);
  // Unlike an empty source file, this one gets the notice that it has no text.
  return { text, format: 'code', title: text.trim() ? path : undefined };
};

// Java's tools write every letter outside ASCII as an escape, which no search would find.
const properties: Reader = async (reading) => {
  const text = (await textOf(reading)).replace(/\\\\|\\u(?!00[0-7])([\da-fA-F]{4})/g, (found, hex) =>
    hex ? String.fromCharCode(Number.parseInt(hex, 16)) : found,
  );
  return { text: text.toWellFormed().normalize('NFC'), format: 'code', title: reading.path };
};

// A variant has a suffix, as in Dockerfile.dev. One that ends in .env holds secrets.
const buildFile = /^(?!.*\.env(\.|$))(dockerfile|containerfile|(gnu)?makefile)(\.|$)/i;

const byExtension = new Map<string, Reader>(
  Object.entries<Reader>({
    'md markdown mdown mkd mkdn mkdown mdwn mdtxt mdtext rmd qmd mdoc markdoc livemd': async (reading) =>
      readMarkdown(await textOf(reading), false),
    mdx: async (reading) => readMarkdown(await textOf(reading), true),
    'txt text org tex log': plainText,
    rst: async (reading) => (await import('./rst.js')).readRst(await textOf(reading)),
    'adoc asciidoc': async (reading) =>
      (await import('./asciidoc.js')).readAsciidoc(await textOf(reading), reading.onNotice),
    'srt vtt': async (reading) => (await import('./subtitles.js')).readSubtitles(await textOf(reading)),
    ipynb: async (reading) => (await import('./notebook.js')).readNotebook(await textOf(reading)),
    eml: async ({ bytes, decoding, onNotice }) => (await import('./eml.js')).readEml(bytes, decoding, onNotice),
    epub: async ({ bytes, decoding, onNotice }) => (await import('./epub.js')).readEpub(bytes, decoding, onNotice),
    'xml xsd xsl xslt wsdl': xml,
    'ini cfg conf cnf mk mak dockerfile containerfile': code,
    properties,
    'html htm xhtml': html,
    pdf: async ({ bytes, onNotice }) => (await import('./pdf/read.js')).readPdf(bytes, onNotice),
    docx: async ({ bytes, onNotice }) => (await import('./office/docx.js')).readDocx(bytes, onNotice),
    odt: async ({ bytes, onNotice }) => (await import('./office/odt.js')).readOdt(bytes, onNotice),
    rtf: async ({ bytes, onNotice }) => (await import('./office/rtf.js')).readRtf(bytes, onNotice),
    'xlsx xlsm': async ({ bytes, onNotice }) => (await import('./office/xlsx.js')).readXlsx(bytes, onNotice),
    'pptx pptm ppsx': async ({ bytes, onNotice }) => (await import('./office/pptx.js')).readPptx(bytes, onNotice),
    ods: async ({ bytes, onNotice }) => (await import('./office/ods.js')).readOds(bytes, onNotice),
    odp: async ({ bytes, onNotice }) => (await import('./office/odp.js')).readOdp(bytes, onNotice),
    csv: delimited(false),
    'tsv tab': delimited(true),
    json: records((text, { onNotice }) => parseJson(text, onNotice)),
    // Arrays are often saved under these names too.
    'jsonl ndjson': records((text, { onNotice }) =>
      /^\s*\[/.test(text) ? parseJson(text, onNotice) : parseJsonLines(text, onNotice),
    ),
    'js mjs cjs jsx ts mts cts tsx vue svelte py rb php go rs java kt scala swift dart c h cc cpp hpp cs m lua r pl ex exs erl hs clj zig sh bash ps1 sql css scss proto graphql tf yaml yml toml':
      code,
  }).flatMap(([extensions, reader]) => extensions.split(' ').map((extension) => [`.${extension}`, reader] as const)),
);

export function readerFor(path: string): Reader | undefined {
  if (/^(readme|licen[cs]e|changelog|notice|authors|copying)$/i.test(basename(path))) return plainText;
  return byExtension.get(extname(path).toLowerCase()) ?? (buildFile.test(basename(path)) ? code : undefined);
}
