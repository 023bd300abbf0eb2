// Asks pdf.js for the text, the fonts, the lines and the form values of a page.
import { type getDocumentProxy, getResolvedPDFJS } from 'unpdf';
import { colouredTexts } from './colours.js';
import { type Field, toFields } from './fields.js';
import { commonest } from './lines.js';
import { withLostMarks } from './lost-marks.js';
import { type Font, toPieces, turn } from './pieces.js';
import { findRules, type Rules } from './rules.js';
import type { Sheet } from './running-text.js';
import { withHeadingTags } from './tags.js';

export interface Page extends Sheet {
  rules: Rules;
  fields: Field[];
  coloured: string[];
}

export type Pdf = Awaited<ReturnType<typeof getDocumentProxy>>;

// pdf.js needs this method to report fonts and drawings. Node 20 lacks it, and unpdf adds only the others it lacks.
if (!('transferToFixedLength' in ArrayBuffer.prototype))
  Object.defineProperty(ArrayBuffer.prototype, 'transferToFixedLength', {
    configurable: true,
    writable: true,
    value: function transferToFixedLength(this: ArrayBuffer, length = this.byteLength): ArrayBuffer {
      const copy = new Uint8Array(length);
      copy.set(new Uint8Array(structuredClone(this, { transfer: [this] })).subarray(0, length));
      return copy.buffer;
    },
  });

// TeX's fonts have names such as CMBX10, and Nimbus calls its bold "Medi".
const boldName =
  /bold|black|heavy|demi|-medi(?:ital)?$|[-.]bd?(?:it?)?$|bdcn|(?:cm|sf|ec)(?:ss)?(?:bx|sx|b\d)|(?:libertine|biolinum)[to]b|w[6-9]$/i;

export async function readPage(pdf: Pdf, number: number): Promise<Page> {
  const { OPS, AnnotationMode } = await getResolvedPDFJS();
  const page = await pdf.getPage(number);
  // Tags only help, so a page whose tags are broken is read by its layout alone.
  const tags = await page.getStructTree().catch(() => null);
  const { items, styles } = await page.getTextContent({ includeMarkedContent: !!tags });
  const drawing = await page.getOperatorList({ annotationMode: AnnotationMode.DISABLE });
  const fonts = new Map<string, Font>();
  for (const [id, { fontFamily }] of Object.entries(styles)) {
    const { name = id, bold }: { name?: string; bold?: boolean } =
      (page.commonObjs.has(id) && page.commonObjs.get(id)) || {};
    const family = name.replace(/^[A-Z]{6}\+/, '');
    const monospace =
      /mono|monl|courier|consol|menlo|(?:cm|sf)tt/i.test(family) || (fontFamily === 'monospace' && name === id);
    fonts.set(id, { name: family, bold: !!bold || boldName.test(family), monospace });
  }
  const pieces = toPieces(withLostMarks(withHeadingTags(items, tags), drawing, OPS.showText), (id) => fonts.get(id)!);
  const angle = commonest(pieces, (piece) => piece.angle) ?? 0;
  const [x0, y0, x1, y1] = page.view as [number, number, number, number];
  const ends = [turn(x0, y0, angle)[1], turn(x1, y1, angle)[1]];
  const fields = toFields(await page.getAnnotations(), angle);
  const rules = findRules(drawing, OPS, angle);
  const coloured = colouredTexts(drawing, OPS);
  page.cleanup();
  return { pieces, angle, top: Math.min(...ends), bottom: Math.max(...ends), rules, fields, coloured };
}
