// Real PDF and DOCX files, made on the spot.
import { strToU8, zipSync } from 'fflate';
import PDFDocument from 'pdfkit';

/** Each page is its lines, in large type if they end in a colon. An empty page gets a picture and no text. */
export async function pdf(pages: string[][], { footer = false, ...options } = {}) {
  const document = new PDFDocument({ autoFirstPage: false, ...options });
  for (const [at, lines] of pages.entries()) {
    document.addPage();
    if (lines.length === 0) document.rect(50, 50, 200, 200).fill('grey');
    for (const [row, line] of lines.entries())
      document.fontSize(line.endsWith(':') ? 18 : 12).text(line, 72, 100 + row * 14, { lineBreak: false });
    if (footer) document.text(`Acme handbook ${at + 1} / 4`, 72, 700, { lineBreak: false });
  }
  document.end();
  return Buffer.concat(await document.toArray());
}

/** One page, as `draw` makes it. */
export async function drawnPdf(draw: (document: PDFKit.PDFDocument) => unknown) {
  const document = new PDFDocument();
  draw(document);
  document.end();
  return Buffer.concat(await document.toArray());
}

const word =
  'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main" xmlns:m="http://schemas.openxmlformats.org/officeDocument/2006/math"';
export const paragraph = (text: string, style = 'Normal') =>
  `<w:p><w:pPr><w:pStyle w:val="${style}"/></w:pPr><w:r><w:t>${text}</w:t></w:r></w:p>`;
export const wordTable = (rows: string[][]) =>
  `<w:tbl>${rows.map((row) => `<w:tr>${row.map((cell) => `<w:tc>${paragraph(cell)}</w:tc>`).join('')}</w:tr>`).join('')}</w:tbl>`;

export function docx(body: string) {
  const styles = [1, 2].map(
    (level) => `<w:style w:type="paragraph" w:styleId="H${level}"><w:name w:val="heading ${level}"/></w:style>`,
  );
  return Buffer.from(
    zipSync({
      'word/document.xml': strToU8(`<w:document ${word}><w:body>${body}</w:body></w:document>`),
      'word/styles.xml': strToU8(`<w:styles ${word}>${styles.join('')}</w:styles>`),
    }),
  );
}
