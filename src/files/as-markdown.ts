// Writes text of other formats as Markdown, so that only what was structure there is structure here.

export const squeeze = (text: string): string => text.replace(/\s+/g, ' ').trim();

/** A line from an office file has no markup of its own, so it may not start a quote or a table's rule either. */
export const asLiteralLine = (line: string): string =>
  line.replace(/^(?=#{1,6}(\s|$)|```|~~~|>|[-=*_|: ]+$|<[!?/a-z])/i, '\\');

/** Prose that happens to start like a heading, a rule, a fence or a tag must not become one. */
export const asProse = (text: string): string =>
  text.replace(/^( {0,3})(?=#{1,6}(?:\s|$)|```|~~~|(?:-+|=+)[ \t]*$|<[!?/a-z])/gim, '$1\\');

/** Code spans stay as they are. Outside them, `__init__` and `<T>` would be taken for markup. */
export function asHeading(level: number, title: string): string {
  const text = title.replace(/(`{1,2})[^`]+\1|\b_+|(?<!_)_+\b|<|#$/g, (found, span) =>
    span ? found : found.replace(/./g, '\\$&'),
  );
  return `${'#'.repeat(Math.min(level, 6))} ${text}`;
}

/** Empty if there is no code. */
export function asFence(code: string, language = ''): string {
  const longest = (code.match(/`{3,}/g) ?? []).reduce((most, run) => Math.max(most, run.length), 2);
  const mark = '`'.repeat(longest + 1);
  const label = /^[\w+#-]+$/.test(language) ? language : '';
  return code.trim() && `${mark}${label}\n${code.replace(/^\s*\n/, '').trimEnd()}\n${mark}`;
}

/** Gathers lines of prose between headings and fences. */
export class MarkdownWriter {
  private readonly lines: string[] = [];

  prose(line: string): void {
    if (line !== '' || this.lines.at(-1)) this.lines.push(asProse(line));
  }

  block(markdown: string): void {
    this.prose('');
    if (markdown) this.lines.push(markdown, '');
  }

  get text(): string {
    return this.lines.join('\n').trimEnd();
  }
}
