// Finds the parts of a DOCX file.

import { invalid, openArchive } from '../archive.js';
import type { Extracted } from '../extracted.js';
import { DocxBody } from './docx-body.js';
import { Numbering, Styles } from './docx-styles.js';
import { linksOf, partsOfType } from './relationships.js';
import { MarkdownWriter } from './writer.js';
import { readPart as readUnprefixed } from './xml-scan.js';
import { child, elements, readPart, textOf, type XmlElement } from './xml-tree.js';

export async function readDocx(bytes: Buffer, onNotice: (message: string) => void): Promise<Extracted> {
  const archive = { ...(await openArchive(bytes, 'docx')), extension: 'docx' };
  const part = (name: string) => readPart(archive, name, 'docx');
  const [main] = partsOfType(await linksOf(archive, ''), 'officeDocument');
  const path = main && archive.has(main) ? main : 'word/document.xml';
  const body = child(await part(path), 'w:body');
  if (!body) throw invalid('docx');
  const links = await linksOf(archive, path);
  const related = (type: string) => part(partsOfType(links, type)[0] ?? `word/${type}.xml`);

  const notes = new Map<string, XmlElement>();
  for (const note of [...elements(await related('footnotes')), ...elements(await related('endnotes'))])
    notes.set(`${note.name}Reference ${note.attributes.id}`, note);
  const notices = new Set<string>();
  const notice = (message: string): void => void notices.add(message);
  const styles = new Styles(await related('styles'));
  const numbering = new Numbering(await related('numbering'), styles, notice);
  const linked = async (id: string | undefined): Promise<XmlElement | undefined> => {
    const name = links.get(id)?.part;
    return name && archive.has(name) ? readUnprefixed(archive, name) : undefined;
  };
  const writer = new MarkdownWriter();
  const reader = new DocxBody({ styles, numbering, notes, linked, writer, onNotice: notice });
  const text = await writer.write(await reader.blocks(body));
  for (const message of notices) onNotice(message);
  // The stored title is often that of a template, so the text's own comes first.
  const title = writer.title ?? textOf(child(await part('docProps/core.xml'), 'dc:title')).trim();
  return { text, format: 'markdown', title };
}
