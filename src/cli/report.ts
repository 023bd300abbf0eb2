// The HTML report of `pg-rag eval`: one file, with no script and nothing to fetch.
import type { CaseResult, Evaluation, SearchMode } from '../index.js';

export interface Comparison {
  /** The mode that --min-ndcg and the worst questions are about. */
  main: SearchMode;
  modes: Partial<Record<SearchMode, Evaluation>>;
  sweep: { alpha: number; ndcg: number }[];
}

class Markup {
  constructor(readonly text: string) {}
}

/** Escapes every value that is not itself made by this tag. */
function html(parts: TemplateStringsArray, ...values: unknown[]): Markup {
  const render = (value: unknown): string => {
    if (Array.isArray(value)) return value.map(render).join('');
    return value instanceof Markup
      ? value.text
      : String(value ?? '').replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`);
  };
  return new Markup(parts.reduce((text, part, at) => text + render(values[at - 1]) + part));
}

export const metricNames = ['nDCG', 'Recall', 'MRR', 'Hit rate', 'p50, ms'];
const scores = ({ ndcg, recall, mrr, hitRate }: Evaluation): number[] => [ndcg, recall, mrr, hitRate];
export const formatRow = (result: Evaluation): string[] => [
  ...scores(result).map((score) => score.toFixed(3)),
  result.latencyMs.p50.toFixed(1),
];

const y = (score: number): number => Math.round(200 - score * 180);

const chart = (title: string, marks: Markup[]): Markup => html`<figure><figcaption>${title}</figcaption>
<svg viewBox="0 0 460 230" role="img" aria-label="${title}">
${[0, 0.25, 0.5, 0.75, 1].map((score) => html`<path class="grid" d="M40 ${y(score)}H455"/><text x="18" y="${y(score) + 4}">${score}</text>`)}
${marks}</svg></figure>`;

function barChart(modes: [string, Evaluation][]): Markup {
  const width = 78 / modes.length;
  const bars = modes.flatMap(([name, result], at) =>
    scores(result).map(
      (score, metric) =>
        html`<rect class="${name}" x="${54 + metric * 102 + at * width}" y="${y(score)}" width="${width - 3}" height="${200 - y(score)}"/>`,
    ),
  );
  return chart('By mode', [
    ...bars,
    ...metricNames.slice(0, 4).map((name, metric) => html`<text x="${92 + metric * 102}" y="220">${name}</text>`),
  ]);
}

function sweepChart(sweep: Comparison['sweep']): Markup {
  const best = sweep.reduce((a, b) => (b.ndcg > a.ndcg ? b : a));
  const x = (alpha: number): number => 55 + alpha * 385;
  return chart(`nDCG by alpha. CostRow: ${best.ndcg.toFixed(3)} at ${best.alpha}`, [
    html`<polyline points="${sweep.map(({ alpha, ndcg }) => `${x(alpha)},${y(ndcg)} `)}"/>`,
    ...sweep.map(
      ({ alpha, ndcg }) =>
        html`<circle class="hybrid" cx="${x(alpha)}" cy="${y(ndcg)}" r="${alpha === best.alpha ? 6 : 3}"/><text x="${x(alpha)}" y="220">${alpha}</text>`,
    ),
  ]);
}

function caseRow({ ndcg, query, relevant, retrieved, answer }: CaseResult): Markup {
  const rank = (id: string): string => (retrieved.includes(id) ? `rank ${retrieved.indexOf(id) + 1}` : 'not found');
  const more = relevant.length > 5 ? html`<small>and ${relevant.length - 5} more</small>` : '';
  return html`<tr><td>${ndcg.toFixed(2)}</td><td>${query}${answer && html`<br><small>${answer.text}</small>`}</td>
<td>${relevant.slice(0, 5).map((id) => html`<code>${id}</code> <small>${rank(id)}</small><br>`)}${more}</td>
<td>${retrieved.length === 0 ? 'nothing' : retrieved.slice(0, 3).map((id) => html`<code>${id}</code><br>`)}</td></tr>`;
}

export function describeAnswers({ answers }: Evaluation): string | undefined {
  const percent = (share: number | null): string => (share === null ? 'not measured' : `${Math.round(share * 100)}%`);
  return (
    answers &&
    `Answers with the expected text: ${percent(answers.containsExpected)}. Faithful, model-judged: ${percent(answers.modelJudgedFaithful)}.`
  );
}

export function renderReport(name: string, { main, modes, sweep }: Comparison): string {
  const result = modes[main]!;
  const rows = Object.entries(modes);
  const worst = result.cases
    .filter(({ ndcg }) => ndcg < 1)
    .sort((a, b) => a.ndcg - b.ndcg)
    .slice(0, 25);
  return html`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Search quality: ${name}</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .4rem .6rem; border-bottom: 1px solid #dde1e8; overflow-wrap: anywhere }
td:first-child, th { white-space: nowrap }
small, p { color: #5b6577 }
.charts { display: flex; flex-wrap: wrap; gap: 1.5rem; margin: 1.5rem 0 }
figure { flex: 0 1 30rem; margin: 0 } figcaption { font-weight: 600 }
text { font-size: 12px; fill: #5b6577; text-anchor: middle } .grid { stroke: #e6e9ef }
polyline { fill: none; stroke: #2563eb; stroke-width: 2 }
.keyword { color: #d97706 } .vector { color: #059669 } .hybrid { color: #2563eb } rect, circle { fill: currentColor }
</style>
<h1>Search quality: ${name}</h1>
<p>${result.cases.length} questions, measured on the top ${result.k} documents. Latency is without embedding. ${describeAnswers(result)}</p>
<table><tr><th>Mode</th>${metricNames.map((metric) => html`<th>${metric}</th>`)}</tr>
${rows.map(([mode, one]) => html`<tr><td><span class="${mode}">■</span> ${mode}</td>${formatRow(one).map((cell) => html`<td>${cell}</td>`)}</tr>`)}
</table>
<div class="charts">${barChart(rows)}${sweep.length > 0 ? sweepChart(sweep) : ''}</div>
<h2>The worst questions for ${main} search</h2>
${worst.length === 0 ? html`<p>Every question got the best possible ranking.</p>` : html`<table><tr><th>nDCG</th><th>Question</th><th>Relevant</th><th>Found first</th></tr>${worst.map(caseRow)}</table>`}
</html>
`.text;
}
