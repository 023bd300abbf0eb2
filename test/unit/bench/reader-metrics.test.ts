import { describe, expect, it } from 'vitest';
import { asMarkdown, isRightToLeft, score } from '../../../bench/reader-metrics.js';

describe('the metrics of the readers benchmark', () => {
  it('counts each word as often as it is expected', () => {
    expect(score('to be or not to be', 'to be or not').words).toEqual({ total: 6, missed: ['to', 'be'] });
  });

  it('ignores syntax, link targets, placeholders and Unicode forms', () => {
    const expected =
      '<!-- image -->\n\n1. **\ufb01ne** [Cafe\u0301](https://example.com) &amp; ![Image](a.png) H<sub>2</sub>O';
    expect(score(expected, 'fine café H₂O').words).toEqual({ total: 3, missed: [] });
  });

  it('tells word order from words', () => {
    const { words, pairs } = score('a b c d', 'c d a b');
    expect(words.missed).toEqual([]);
    expect(pairs).toEqual({ total: 3, missed: ['b c'] });
  });

  it('finds headings at any level, and names the false ones', () => {
    const { headings, ownHeadings } = score('# Scope\n\n## Terms\n\nNote', '### 1.2 Scope\fTerms\n\n# Note');
    expect(headings).toEqual({ total: 2, missed: ['terms'] });
    expect(ownHeadings).toEqual({ total: 2, missed: ['note'] });
  });

  it.each([
    ['| Tea | 1 | 2.5 |\n|-|-|-|', true, true],
    ['Tea 1 2.5', true, false],
    ['| Tea 1 | 2.5 |\n|-|-|', true, false],
    ['Tea 12.5', false, false],
    ['Tea 1 2.55', false, false],
    ['Tea 2.5 1', false, false],
    ['Tea 1\n2.5', false, false],
  ])('judges %j as a row with a merged and an empty cell', (read, isWhole, isTableRow) => {
    const { rows, tableRows } = score('| Tea | Tea | | 1 | 2.5 |\n|-|-|-|-|-|', read);
    expect([rows.missed.length === 0, tableRows.missed.length === 0]).toEqual([isWhole, isTableRow]);
  });

  it('does not take a table run into one line for all of its rows', () => {
    expect(score('| a | b |\n|-|-|\n| c | d |', 'a b c d').rows).toEqual({ total: 2, missed: ['c | d'] });
  });

  it.each([
    ['markdown', 3],
    ['paged', 1],
    ['text', 0],
  ] as const)('sees the headings that the format %s has', (format, count) => {
    expect(score('', asMarkdown('Intro\f# A\n # B\n\nC\n---', format)).ownHeadings.total).toBe(count);
  });

  it('scores only rows where only the tables are expected', () => {
    const { words, ownHeadings, rows } = score('<!-- tables only -->\n\n| a | b |\n|-|-|', '# Title\n\na b');
    expect([words.total, ownHeadings.total, rows]).toEqual([0, 0, { total: 1, missed: [] }]);
  });

  it('gives zero for no text', () => {
    for (const { total, missed } of Object.values(score('# A b\n\n| c | d |\n|-|-|', '')))
      expect(missed).toHaveLength(total);
  });

  it('decides direction by most letters', () => {
    expect(isRightToLeft('<!-- image -->\n\nשלום עולם PDF')).toBe(true);
    expect(isRightToLeft('The greeting is שלום')).toBe(false);
  });
});
