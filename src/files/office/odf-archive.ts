import { invalid, openArchive } from '../archive.js';
import { unreadable } from '../problem.js';
import type { Container } from './xml-scan.js';
import { descendants, readPart } from './xml-tree.js';

const kinds = { odt: 'text', ods: 'spreadsheet', odp: 'presentation' };

/** OpenDocument encrypts the parts of its container, and says so only in the manifest. */
export async function openOdfFile(bytes: Buffer, extension: keyof typeof kinds): Promise<Container> {
  const archive = await openArchive(bytes, extension);
  if (descendants(await readPart(archive, 'META-INF/manifest.xml', extension), 'manifest:encryption-data').length > 0)
    throw unreadable('It is encrypted. Save it again without a password.');
  const type = (await archive.read('mimetype'))?.toString();
  if (type && !type.includes(kinds[extension])) throw invalid(extension);
  return { ...archive, extension };
}

/** The content of an embedded object, such as a chart, if the file holds it as XML. */
export function embeddedPart(container: Container, href = ''): string | undefined {
  const part = `${href.replace(/^#?\.?\/|\/$/g, '')}/content.xml`;
  return part !== '/content.xml' && container.has(part) ? part : undefined;
}
