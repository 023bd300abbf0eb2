// The XML parts of workbooks and presentations, read one element at a time, so that a sheet never becomes one tree.

import { type Archive, invalid } from '../archive.js';
import { child as firstChild, localName, parsePart, type XmlElement } from './xml-tree.js';

/** Names have no prefix, because prefixes are arbitrary. Only a prefixed `id` differs: it is called `r:id`. */
export interface Tag extends XmlElement {
  parent: Tag | undefined;
}

export interface Container extends Archive {
  extension: string;
}

function tagOf(name: string, given: Record<string, string>, parent: Tag | undefined): Tag {
  const attributes: Tag['attributes'] = {};
  for (const key in given) attributes[key.endsWith(':id') ? 'r:id' : localName(key)] ??= given[key];
  return { name: localName(name), attributes, children: [], parent };
}

/** Calls the handlers as `parsePart` does. The part must exist. */
export async function scanPart(
  container: Container,
  part: string,
  handlers: Record<string, (tag: Tag) => unknown>,
): Promise<void> {
  const bytes = await container.read(part);
  if (!bytes?.length) throw invalid(container.extension);
  await parsePart(bytes, container.extension, tagOf, handlers);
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
