// How the parts of a Word, Excel or PowerPoint file refer to each other.

import { posix } from 'node:path';
import { unescape as unescapePath } from 'node:querystring';
import { invalid, openArchive } from '../archive.js';
import { type Container, scanPart } from './xml-scan.js';

export interface Link {
  /** The last word of the relationship's type, which the strict and the transitional standard share. */
  type: string;
  part: string;
}

export type Links = Map<string | undefined, Link>;

/** The relationships of a part, by id. Those that lead out of the file are left out. */
export async function linksOf(container: Container, part: string): Promise<Links> {
  const folder = posix.dirname(part);
  const listing = posix.join(folder, '_rels', `${posix.basename(part)}.rels`);
  const links: Links = new Map();
  if (!container.has(listing)) return links;
  await scanPart(container, listing, {
    Relationship({ attributes: { Id, Type = '', Target = '', TargetMode } }) {
      if (TargetMode === 'External') return;
      const path = posix.resolve('/', folder, Target.replaceAll('\\', '/'));
      links.set(Id, { type: posix.basename(Type), part: container.has(path) ? path : unescapePath(path) });
    },
  });
  return links;
}

export const partsOfType = (links: Links, wanted: string): string[] =>
  [...links.values()].filter(({ type }) => type === wanted).map(({ part }) => part);

export async function openOfficeFile(
  bytes: Buffer,
  extension: string,
): Promise<{ container: Container; main: string }> {
  const container = { ...(await openArchive(bytes, extension)), extension };
  const [main] = partsOfType(await linksOf(container, ''), 'officeDocument');
  if (!main) throw invalid(extension);
  return { container, main };
}
