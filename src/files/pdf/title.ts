import { tidy } from './lines.js';

const junk = [
  /^[([]?(?:untitled|anonymous|unknown|no title|none|title|unbenannt|sans titre|sin título)(?:[ -]?(?:document|presentation|spreadsheet|\d+))?[)\]]?$/i,
  /^(?:document|dokument|presentation|book|sheet|slide|layout) ?\d*$|^powerpoint[ -]pr\S+$/i,
  /^microsoft (?:word|powerpoint|excel) - /i,
  /\.(?:do[ct][xm]?|xls[xm]?|pptx?|od[tspg]|rtf|txt|md|html?|xml|dvi|e?ps|pdf|tex|indd|qx[dp]|fm|book|pages|key|pub|ai|cdr|jpe?g|png|tiff?|tmp)$/i,
  /^(?:[a-z]:\\|\\\\|\/\S+\/|\w+:\/\/|about:blank$)/i,
  /^\S*_\S*_\S*$|^[\da-f-]{16,}$/i,
  /^[^\p{L}\d]*$|^[\d_-]{6,}$/u,
];

/** Programs fill the field with a file name or a placeholder when the author did not. */
export function titleOf(field: unknown): string | undefined {
  const title = typeof field === 'string' ? tidy(field) : '';
  return title.length > 1000 || junk.some((pattern) => pattern.test(title)) ? undefined : title;
}
