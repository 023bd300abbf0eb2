type Series = Record<string, { ms: number; recall: number }[]>;

const colours = ['#1565c0', '#c62828', '#2e7d32', '#8e24aa'];

/** Recall against latency, as SVG. */
export function recallChart(series: Series): string {
  const points = Object.values(series).flat();
  const maxMs = Math.ceil(Math.max(...points.map(({ ms }) => ms)) / 2) * 2;
  const minRecall = Math.floor(Math.min(...points.map(({ recall }) => recall)) * 20) / 20;
  const x = (ms: number) => Math.round(70 + (ms / maxMs) * 620);
  const y = (recall: number) => Math.round(350 - ((recall - minRecall) / (1 - minRecall)) * 320);
  const text = (left: number, top: number, label: string | number, more = 'text-anchor="middle"') =>
    `<text x="${left}" y="${top}" ${more}>${label}</text>`;

  const parts = [];
  for (let ms = 0; ms <= maxMs; ms += 2) parts.push(`<path d="M${x(ms)} 30V350" stroke="#ddd"/>`, text(x(ms), 370, ms));
  for (let percent = 100; percent >= minRecall * 100 - 0.01; percent -= 5) {
    parts.push(
      `<path d="M70 ${y(percent / 100)}H690" stroke="#ddd"/>`,
      text(48, y(percent / 100) + 4, (percent / 100).toFixed(2)),
    );
  }
  for (const [at, [name, line]] of Object.entries(series).entries()) {
    parts.push(
      `<polyline fill="none" stroke="${colours[at]}" stroke-width="2" points="${line.map(({ ms, recall }) => `${x(ms)},${y(recall)}`).join(' ')}"/>`,
      ...line.map(({ ms, recall }) => `<circle cx="${x(ms)}" cy="${y(recall)}" r="4" fill="${colours[at]}"/>`),
      text(540, 270 + at * 20, `● ${name}`, `fill="${colours[at]}"`),
    );
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 410" font-family="sans-serif" font-size="13">
<title>Recall at ten against median latency</title>
<rect width="720" height="410" fill="#fff"/>
${parts.join('\n')}
${text(380, 396, 'Median latency, ms')}
${text(-190, 16, 'Recall at ten', 'text-anchor="middle" transform="rotate(-90)"')}
</svg>
`;
}
