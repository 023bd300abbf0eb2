// Parses the XML parts of office files: one element at a time, or into trees whose names ignore the writer's prefixes.

import { isUtf8 } from 'node:buffer';
import { Parser } from 'htmlparser2';
import { RagError } from '../../errors.js';
import { yieldIfBusy } from '../../support/event-loop.js';
import { type Archive, invalid } from '../archive.js';
import { decodeText } from '../decode.js';

export interface XmlElement {
  name: string;
  /** By name, without a prefix. */
  attributes: Record<string, string | undefined>;
  children: (XmlElement | string)[];
}

// The readers recurse, and real documents stay far below this.
export const deepest = 256;
export const tooDeep = (): RagError =>
  new RagError('LIMIT_EXCEEDED', `Its content is nested more than ${deepest} levels deep.`);

const sliceBytes = 64 * 1024;

async function asUtf8(bytes: Buffer): Promise<Buffer> {
  // `decodeText` composes accents, which can join one to the bracket of a tag, so UTF-8 goes around it.
  if (isUtf8(bytes) && !bytes.subarray(0, 4).includes(0)) return bytes;
  const declared = /^<\?xml[^>]*encoding=["']([\w-]+)/.exec(bytes.toString('latin1', 0, 200))?.[1];
  return Buffer.from(await decodeText(bytes, { declared, encoding: 'utf-8', onGuess() {} }));
}

/**
 * Calls `handlers[name]` as each element of that name ends, or `handlers['/']` for the root. Only these elements get
 * their children, so their ancestors have attributes alone. One that lies inside another is just a child.
 */
export async function parsePart<Element extends XmlElement>(
  bytes: Buffer,
  extension: string,
  create: (name: string, attributes: Record<string, string>, parent: Element | undefined) => Element,
  handlers: Record<string, (element: Element) => unknown>,
): Promise<void> {
  const handlerOf = new Map(Object.entries(handlers));
  const open: Element[] = [];
  const ended: (() => unknown)[] = [];
  let kept: Element | undefined;
  let handler: ((element: Element) => unknown) | undefined;
  const parser = new Parser(
    {
      onopentag(name, attributes) {
        const parent = open.at(-1);
        const element = create(name, attributes, parent);
        if (open.push(element) > deepest) throw tooDeep();
        if (kept) parent!.children.push(element);
        else {
          handler = handlerOf.get(parent ? element.name : '/');
          if (handler) kept = element;
        }
      },
      ontext(text) {
        if (kept) open.at(-1)!.children.push(text);
      },
      onclosetag() {
        if (open.pop() !== kept) return;
        ended.push(handler!.bind(undefined, kept!));
        kept = undefined;
      },
    },
    { xmlMode: true },
  );
  const source = await asUtf8(bytes);
  const decoder = new TextDecoder();
  for (let at = 0; at < source.length; at += sliceBytes) {
    parser.write(decoder.decode(source.subarray(at, at + sliceBytes), { stream: true }));
    for (const handle of ended.splice(0)) await handle();
    await yieldIfBusy();
  }
  if (open.length > 0) throw invalid(extension);
}

/** Its name has the usual prefix of its namespace, as in `w:p`. */
interface Named extends XmlElement {
  prefixes: Record<string, string | undefined>;
}

const usualPrefixes: [RegExp, string][] = [
  [/\/wordprocessingml\/(2006\/)?main$/, 'w'],
  [/\/officeDocument\/(2006\/)?math$/, 'm'],
  [/\/drawingml\/(2006\/)?main$/, 'a'],
  [/\/drawingml\/(2006\/)?chart$/, 'c'],
  [/\/markup-compatibility\/2006$/, 'mc'],
  [/\/dc\/elements\/1\.1\/$/, 'dc'],
  [/:drawing:1\.0$/, 'draw'],
  [/:svg-compatible:1\.0$/, 'svg'],
];

const usualPrefix = (uri: string): string | undefined =>
  usualPrefixes.find(([pattern]) => pattern.test(uri))?.[1] ?? /:opendocument:xmlns:(\w+):1\.0$/.exec(uri)?.[1];

export const localName = (name: string): string => name.slice(name.indexOf(':') + 1);

function named(tag: string, given: Record<string, string>, parent: Named | undefined): Named {
  let prefixes: Named['prefixes'] = parent?.prefixes ?? Object.create(null);
  const attributes: Named['attributes'] = {};
  for (const [key, value] of Object.entries(given)) {
    if (key === 'xmlns' || key.startsWith('xmlns:')) {
      if (prefixes === parent?.prefixes) prefixes = Object.create(prefixes);
      prefixes[key.slice(6)] = usualPrefix(value);
    } else attributes[localName(key)] ??= value;
  }
  const prefix = prefixes[tag.slice(0, Math.max(0, tag.indexOf(':')))];
  return { name: prefix ? `${prefix}:${localName(tag)}` : tag, attributes, children: [], prefixes };
}

/** The root element of a part, or undefined if there is no such part. */
export async function readPart(archive: Archive, name: string, extension: string): Promise<XmlElement | undefined> {
  const bytes = await archive.read(name);
  if (!bytes?.length) return undefined;
  const roots: XmlElement[] = [];
  await parsePart(bytes, extension, named, { '/': (root) => roots.push(root) });
  if (!roots[0]) throw invalid(extension);
  return roots[0];
}

/** The child elements: all, or those of one name. */
export const elements = (parent: XmlElement | undefined, name?: string): XmlElement[] =>
  (parent?.children ?? []).filter(
    (node): node is XmlElement => typeof node !== 'string' && (name === undefined || node.name === name),
  );

export const child = (parent: XmlElement | undefined, name: string): XmlElement | undefined =>
  parent?.children.find((node): node is XmlElement => typeof node !== 'string' && node.name === name);

/** The outermost elements of these names, at any depth. */
export const descendants = (parent: XmlElement | undefined, ...names: string[]): XmlElement[] =>
  elements(parent).flatMap((element) => (names.includes(element.name) ? element : descendants(element, ...names)));

export const textOf = (node: XmlElement | string | undefined = ''): string =>
  typeof node === 'string' ? node : node.children.map(textOf).join('');

export function integer(value: string | undefined): number | undefined {
  const number = Number.parseInt(value ?? '', 10);
  return Number.isSafeInteger(number) ? number : undefined;
}
