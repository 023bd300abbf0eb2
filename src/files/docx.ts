// Finds the parts of a DOCX file.

import { posix } from 'node:path';
import { type Archive, invalid, openArchive } from './archive.js';
import { DocxBody } from './docx-body.js';
import { MarkdownWriter } from './docx-markdown.js';
import { Numbering, Styles } from './docx-styles.js';
import { child, elements, readPart, textOf, type XmlElement } from './docx-xml.js';
import type { Extracted } from './extracted.js';

export async function readDocx(bytes: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  const archive = await openArchive(bytes, 'docx');
  const part = (name: string) => readPart(archive, name, 'docx');
  const main = (await relationships(archive, '')).find(({ type }) => type === 'officeDocument')?.path;
  const path = main && archive.has(main) ? main : 'word/document.xml';
  const body = child(await part(path), 'w:body');
  if (!body) throw invalid('docx');
  const links = await relationships(archive, path);
  const related = (type: string) => part(links.find((link) => link.type === type)?.path ?? `word/${type}.xml`);

  const notes = new Map<string, XmlElement>();
  for (const note of [...elements(await related('footnotes')), ...elements(await related('endnotes'))])
    notes.set(`${note.name}Reference ${note.attributes.id}`, note);
  const notices = new Set<string>();
  const notice = (message: string): void => void notices.add(message);
  const styles = new Styles(await related('styles'));
  const numbering = new Numbering(await related('numbering'), styles, notice);
  const paths = new Map(links.map((link) => [link.id, link.path]));
  const linked = (id: string | undefined) => part(paths.get(id) ?? '');
  const writer = new MarkdownWriter();
  const reader = new DocxBody({ styles, numbering, notes, linked, writer, onNotice: notice });
  const text = await writer.write(await reader.blocks(body));
  for (const message of notices) onNotice(message);
  // The stored title is often that of a template, so the text's own comes first.
  const title = writer.title ?? textOf(child(await part('docProps/core.xml'), 'dc:title')).trim();
  return { text, format: 'markdown', title };
}

/** The parts that a part refers to. The package itself has the empty name. */
async function relationships(archive: Archive, source: string) {
  const folder = posix.dirname(source);
  const root = await readPart(archive, posix.join(folder, '_rels', `${posix.basename(source)}.rels`), 'docx');
  return elements(root).map(({ attributes: { Id, Type = '', Target = '' } }) => ({
    id: Id,
    type: posix.basename(Type),
    path: posix.resolve('/', folder, Target),
  }));
}
