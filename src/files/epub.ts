// EPUB 2 and 3: the chapters in reading order, as one document.

import { posix } from 'node:path';
import { Parser } from 'htmlparser2';
import { yieldIfBusy } from '../support/event-loop.js';
import { type Archive, invalid, openArchive } from './archive.js';
import { asHeading } from './as-markdown.js';
import { type Decoding, normalizeText } from './decode.js';
import type { Extracted } from './extracted.js';
import { readHtml } from './html.js';
import { decodeMarkup } from './markup-encoding.js';
import { unreadable } from './problem.js';

/** An element of the book's own XML, without its namespace prefix. */
interface Tag {
  name: string;
  attributes: Record<string, string>;
  text: string;
}

type ReadPart = (path: string) => Promise<string>;

const hasDrm = (cause?: unknown) => unreadable('It is encrypted with DRM. Use a copy without DRM.', cause);

export async function readEpub(
  bytes: Buffer,
  decoding: Decoding,
  onNotice: (message: string) => void,
): Promise<Extracted> {
  const archive = await openArchive(bytes, 'epub');
  const read = partReader(archive, decoding);
  const [rootfile] = named(parseTags(await read('META-INF/container.xml')), 'rootfile');
  const root = resolve('', rootfile?.attributes['full-path']);
  const tags = parseTags(await read(root));
  const manifest = new Map(named(tags, 'item').map(({ attributes }) => [attributes.id, attributes]));
  const spine = new Set(named(tags, 'itemref').map(({ attributes }) => attributes.idref));
  if (spine.size === 0) throw invalid('epub');
  const chapters = [...spine].map((id) => {
    const item = manifest.get(id);
    const shown = isHtml(item) ? item : (manifest.get(item?.fallback) ?? item);
    return { path: shown ? resolve(root, shown.href) : String(id), isText: isHtml(shown) };
  });

  // Fonts are often listed here too, which only obfuscates them.
  if (archive.has('META-INF/encryption.xml')) {
    const references = named(parseTags(await read('META-INF/encryption.xml')), 'cipherreference');
    const encrypted = new Set(references.map(({ attributes }) => resolve('', attributes.uri)));
    if (chapters.some(({ path }) => encrypted.has(path))) throw hasDrm();
  }

  const contents = [...manifest.values()].find(
    (item) => /\bnav\b/.test(item.properties ?? '') || item['media-type'] === 'application/x-dtbncx+xml',
  );
  const contentsPath = contents && resolve(root, contents.href);
  const labels =
    contentsPath && archive.has(contentsPath) ? chapterLabels(await read(contentsPath), contentsPath) : undefined;
  const texts: string[] = [];
  const unread: string[] = [];
  for (const { path, isText } of chapters) {
    await yieldIfBusy();
    if (!isText || !archive.has(path)) {
      unread.push(JSON.stringify(path));
      continue;
    }
    const { text } = await readHtml(asHtml(await read(path)));
    const label = labels?.get(path);
    // Many books set chapter titles as styled paragraphs. The table of contents then says what they are.
    if (text && label && !/^#{1,6} /m.test(text))
      texts.push(asHeading(1, label), text.startsWith(`${label}\n\n`) ? text.slice(label.length + 2) : text);
    else if (text) texts.push(text);
  }
  if (unread.length > 0) {
    const more = unread.length > 5 ? ` and ${unread.length - 5} more` : '';
    onNotice(`Some of its parts are missing or are not text: ${unread.slice(0, 5).join(', ')}${more}.`);
  }
  return { text: normalizeText(texts.join('\n\n')), format: 'markdown', title: named(tags, 'title')[0]?.text };
}

const isHtml = (item: Record<string, string> | undefined): boolean =>
  /html|oeb1-document/.test(item?.['media-type'] ?? '') || /\.x?html?$/i.test(item?.href ?? '');

function partReader(archive: Archive, decoding: Decoding): ReadPart {
  return async (path) => {
    const bytes = await archive.read(path);
    if (!bytes) throw invalid('epub');
    return decodeMarkup(bytes, decoding).catch((cause: Error) => {
      // Some shops encrypt the chapters without listing them.
      if (archive.has('rights.xml') || archive.has('META-INF/rights.xml')) throw hasDrm(cause);
      throw unreadable(`Its part ${JSON.stringify(path)} cannot be read. ${cause.message}`, cause);
    });
  };
}

/** A link is a URL, relative to the part that has it. */
function resolve(from: string, href = ''): string {
  const path = href
    .split('#')[0]!
    .replace(/(%[\da-f]{2})+/gi, (run) => Buffer.from(run.replaceAll('%', ''), 'hex').toString());
  return posix.join('/', path.startsWith('/') ? '' : posix.dirname(from), path).slice(1);
}

const named = (tags: Tag[], wanted: string): Tag[] => tags.filter(({ name }) => name === wanted);

/** In document order. Only titles and labels get their text. */
function parseTags(xml: string): Tag[] {
  const tags: Tag[] = [];
  let label: Tag | undefined;
  const local = (name: string): string => name.slice(name.indexOf(':') + 1);
  new Parser(
    {
      onopentag(name, attributes) {
        tags.push({ name: local(name), attributes, text: '' });
        if (/^(title|text|a)$/.test(local(name))) label = tags.at(-1);
      },
      ontext(text) {
        if (label) label.text += text;
      },
      onclosetag(name) {
        if (label?.name !== local(name)) return;
        label.text = label.text.replace(/\s+/g, ' ').trim();
        label = undefined;
      },
    },
    { xmlMode: true, lowerCaseTags: true, lowerCaseAttributeNames: true },
  ).end(xml);
  return tags;
}

/** The first label of each chapter, from EPUB 3's navigation document or EPUB 2's NCX. */
function chapterLabels(xml: string, path: string): Map<string, string> {
  const labels = new Map<string, string>();
  let latest = '';
  let isContents = false;
  for (const { name, attributes, text } of parseTags(xml)) {
    // Lists of page numbers and landmarks have the same form.
    if (/^(nav|navmap|pagelist|navlist)$/.test(name))
      isContents = name === 'navmap' || Object.values(attributes).includes('toc');
    if (name === 'text' || name === 'a') latest = text;
    const link = name === 'content' ? attributes.src : name === 'a' ? attributes.href : undefined;
    const target = isContents && link && resolve(path, link);
    if (target && !labels.has(target)) labels.set(target, latest);
  }
  return labels;
}

function asHtml(xhtml: string): string {
  return (
    xhtml
      // To an HTML parser, <title/> and <script/> stay open and swallow the chapter.
      .replace(/<(?!br\b)([\w:-]+)(\s[^<>]*)?\/>/g, '<$1$2></$1>')
      // A book has no site around it, so its headers and footers are content.
      .replace(/<(\/?)(?:header|footer|main)(?=[\s>])/g, '<$1div')
      // The page numbers of the printed edition would stick to words.
      .replace(/<span\s(?=[^<>]*["\s](?:doc-)?pagebreak["\s])[^<>]*>[^<]{0,12}<\/span>/g, '')
  );
}
