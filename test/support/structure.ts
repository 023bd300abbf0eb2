// Texts whose structure must survive reading, chunking and searching.
import { loadFile } from '../../src/files/index.js';

export async function load(name: string, content: string, options = {}) {
  const notices: string[] = [];
  const onProblem = ({ message }) => notices.push(message);
  const documents = await loadFile({ name, bytes: Buffer.from(content) }, { onProblem, ...options });
  return { ...documents[0], documents, notices };
}

export const guide = (body: string) => `# Guide\n\n## Install\n\n${body}\n\n## Billing\n\nRefunds take five days.`;

export const tableHeader = '| Part | Price | Stock |';
const rows = Array.from({ length: 300 }, (_, at) => `| ${{ 20: 'washer', 150: 'gasket' }[at] ?? 'bolt'} | ${at} | 7 |`);
export const table = { id: 'parts', text: ['# Parts', '', tableHeader, '|---|---|---|', ...rows].join('\n') };
