// The XML parts of workbooks and presentations, read one element at a time, so that a sheet never becomes one tree.

import { Parser } from 'htmlparser2';
import { yieldIfBusy } from '../../support/event-loop.js';
import { type Archive, invalid } from '../archive.js';
import { deepest, child as firstChild, localName, tooDeep, type XmlElement } from './xml-tree.js';

/** Names have no prefix, because prefixes are arbitrary. Only a prefixed `id` differs: it is called `r:id`. */
export interface Tag extends XmlElement {
  parent: Tag | undefined;
}

export interface Container extends Archive {
  extension: string;
}

const sliceBytes = 64 * 1024;

function encodingOf(bytes: Buffer): string {
  if (bytes[0] === 0xfe || bytes[0] === 0) return 'utf-16be';
  if (bytes[0] === 0xff || bytes[1] === 0) return 'utf-16le';
  return /^<\?xml[^>]*encoding=["']([\w-]+)/.exec(bytes.toString('latin1', 0, 100))?.[1] ?? 'utf-8';
}

/**
 * Calls `handlers[name]` as each element of that name ends, or `handlers['/']` for the root. Only these elements get
 * their children, so their ancestors have attributes alone. One that lies inside another is just a child.
 */
export async function scanPart(
  container: Container,
  part: string,
  handlers: Record<string, (tag: Tag) => unknown>,
): Promise<void> {
  const bytes = await container.read(part);
  if (!bytes?.length) throw invalid(container.extension);
  const handlerOf = new Map(Object.entries(handlers));
  const ended: Tag[] = [];
  let current: Tag | undefined;
  let kept: Tag | undefined;
  let depth = 0;
  const parser = new Parser(
    {
      onopentag(qualified, given) {
        if (++depth > deepest) throw tooDeep();
        const attributes: Tag['attributes'] = {};
        for (const key in given) attributes[key.endsWith(':id') ? 'r:id' : localName(key)] ??= given[key];
        const tag: Tag = { name: localName(qualified), attributes, children: [], parent: current };
        if (kept) current!.children.push(tag);
        else if (handlerOf.has(current ? tag.name : '/')) kept = tag;
        current = tag;
      },
      ontext(text) {
        if (kept) current!.children.push(text);
      },
      onclosetag() {
        depth--;
        if (current === kept) {
          ended.push(kept!);
          kept = undefined;
        }
        current = current!.parent;
      },
    },
    { xmlMode: true },
  );
  const decoder = new TextDecoder(encodingOf(bytes), { fatal: true });
  for (let at = 0; at < bytes.length; at += sliceBytes) {
    parser.write(decoder.decode(bytes.subarray(at, at + sliceBytes), { stream: true }));
    for (const tag of ended.splice(0)) await handlerOf.get(tag.parent ? tag.name : '/')!(tag);
    await yieldIfBusy();
  }
  if (depth > 0) throw invalid(container.extension);
}

/** The whole tree of a small part. */
export async function readPart(container: Container, part: string): Promise<Tag> {
  const roots: Tag[] = [];
  await scanPart(container, part, { '/': (root) => roots.push(root) });
  if (!roots[0]) throw invalid(container.extension);
  return roots[0];
}

/** The first element at a path of names. */
export const child = (element: XmlElement | undefined, ...path: string[]): XmlElement | undefined =>
  path.reduce(firstChild, element);

export const isTrue = (value: string | undefined): boolean => value === '1' || value === 'true';

/** A count of repeats or of covered cells. */
export const countOf = (value: string | undefined): number => Math.max(1, Math.floor(Number(value)) || 1);
