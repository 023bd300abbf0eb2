import { posix } from 'node:path';
import { invalid } from '../archive.js';
import type { Extracted } from '../extracted.js';
import { openOdfFile } from './odf-archive.js';
import { OdfText } from './odf-text.js';
import { MarkdownWriter } from './writer.js';
import { child, descendants, readPart, textOf } from './xml-tree.js';

export async function readOdt(bytes: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  const archive = await openOdfFile(bytes, 'odt');
  const part = (name: string) => readPart(archive, name, 'odt');
  const content = await part('content.xml');
  const body = child(child(content, 'office:body'), 'office:text');
  if (!body) throw invalid('odt');
  const writer = new MarkdownWriter();
  const notices = new Set<string>();
  const embedded = (address: string) => part(posix.join(address, 'content.xml'));
  const reader = new OdfText([await part('styles.xml'), content], writer, (message) => notices.add(message), embedded);
  const text = await writer.write(await reader.blocks(body));
  for (const message of notices) onNotice(message);
  const title = textOf(descendants(await part('meta.xml'), 'dc:title')[0]).trim();
  return { text, format: 'markdown', title: title || writer.title };
}
