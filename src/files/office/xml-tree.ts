// The XML parts of Word and OpenDocument files, as trees whose names do not depend on the writer's prefixes.

import { isUtf8 } from 'node:buffer';
import { Parser } from 'htmlparser2';
import { RagError } from '../../errors.js';
import { yieldIfBusy } from '../../support/event-loop.js';
import { type Archive, invalid } from '../archive.js';
import { decodeText } from '../decode.js';

export interface XmlElement {
  /** With the usual prefix of its namespace, as in `w:p`. */
  name: string;
  /** By name, without a prefix. */
  attributes: Record<string, string | undefined>;
  children: (XmlElement | string)[];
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

// The readers recurse, and real documents stay far below this.
export const deepest = 256;
export const tooDeep = (): RagError =>
  new RagError('LIMIT_EXCEEDED', `Its content is nested more than ${deepest} levels deep.`);

export const localName = (name: string): string => name.slice(name.indexOf(':') + 1);

/** The root element of a part, or undefined if there is no such part. */
export async function readPart(archive: Archive, name: string, extension: string): Promise<XmlElement | undefined> {
  const bytes = await archive.read(name);
  if (!bytes?.length) return undefined;
  const declared = /^<\?xml[^>]*encoding=["']([\w-]+)/.exec(bytes.toString('latin1', 0, 200))?.[1];
  // `decodeText` composes accents, which can join one to the bracket of a tag, so UTF-8 goes around it.
  const isPlain = isUtf8(bytes) && !bytes.subarray(0, 4).includes(0);
  const xml = isPlain ? bytes.toString() : await decodeText(bytes, { declared, encoding: 'utf-8', onGuess() {} });
  const top: XmlElement = { name: '', attributes: {}, children: [] };
  const open = [{ element: top, prefixes: Object.create(null) as Record<string, string | undefined> }];
  const parser = new Parser(
    {
      onopentag(tag, given) {
        if (open.length > deepest) throw tooDeep();
        const parent = open.at(-1)!;
        let { prefixes } = parent;
        const attributes: XmlElement['attributes'] = {};
        for (const [key, value] of Object.entries(given)) {
          if (key === 'xmlns' || key.startsWith('xmlns:')) {
            if (prefixes === parent.prefixes) prefixes = Object.create(prefixes);
            prefixes[key.slice(6)] = usualPrefix(value);
          } else attributes[localName(key)] ??= value;
        }
        const prefix = prefixes[tag.slice(0, Math.max(0, tag.indexOf(':')))];
        const element = { name: prefix ? `${prefix}:${localName(tag)}` : tag, attributes, children: [] };
        parent.element.children.push(element);
        open.push({ element, prefixes });
      },
      ontext: (text) => void open.at(-1)!.element.children.push(text),
      onclosetag: () => void open.pop(),
    },
    { xmlMode: true },
  );
  for (let at = 0; at < xml.length; at += 2 ** 16) {
    parser.write(xml.slice(at, at + 2 ** 16));
    await yieldIfBusy();
  }
  const [root] = elements(top);
  if (open.length > 1 || !root) throw invalid(extension);
  return root;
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
