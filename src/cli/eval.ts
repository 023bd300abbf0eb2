import { statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { basename, resolve } from 'node:path';
import type { ChatModel, Collection, Embedder, EvaluateOptions, EvaluationCase } from '../index.js';
import { chatFlags, chatModel, modelFlag, rethrowWithBudgetFlag } from './ask.js';
import { readBeir, readJsonLines, readQuestions } from './cases.js';
import { type Args, type Command, UsageError } from './command.js';
import { namespaceFlags, withCollection } from './connect.js';
import { type Declining, describeDeclining, measureDeclining } from './eval-declining.js';
import { describeWeights, remembering, sweepWeights, type WeightSweep } from './eval-reranking.js';
import { columns, counted, note, print, printJson, showProgress } from './output.js';
import { type Comparison, describeAnswers, formatRow, metricNames, renderReport } from './report.js';
import { type Reranking, rerankFlags, rerankOptions } from './rerankers.js';
import { searchFlags, searchOptions } from './search.js';

const alphas = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1];
const { mode, filter, match, syntax, prefix, typos, boost, alpha } = searchFlags;

interface Results extends Comparison {
  /** With a reranker, which the main mode then uses too. */
  rerankSweep?: WeightSweep;
  declining?: Declining;
}

async function compare(
  args: Args,
  docs: Collection,
  cases: EvaluationCase[],
  embedder: Embedder | undefined,
  model: ChatModel | undefined,
  { rerank, ...weighing }: Reranking,
): Promise<Results> {
  const reranking = { ...weighing, rerank: rerank && remembering(rerank) };
  const hasVectors = embedder !== undefined;
  const base: EvaluateOptions = { ...searchOptions(args), k: args.number('k') };
  const run = (label: string, options: EvaluateOptions): ReturnType<Collection['evaluate']> =>
    docs.evaluate(cases, { ...base, ...options, onProgress: ({ done, total }) => showProgress(done / total, label) });
  const main = base.mode ?? (hasVectors ? 'hybrid' : 'keyword');
  const comparison: Results = { main, modes: {}, sweep: [] };
  // This fills the cache of query vectors, so that no mode's latency has the embedder's in it while another's has not.
  if (hasVectors && main !== 'keyword') await run('embedding the questions', { mode: 'vector' });
  for (const name of base.mode || !hasVectors ? [main] : (['keyword', 'vector', 'hybrid'] as const)) {
    comparison.modes[name] = await run(name, {
      mode: name,
      ...(name === main && { model, maxTokens: args.number('context-tokens'), ...reranking }),
    }).catch(rethrowWithBudgetFlag);
  }
  for (const weight of hasVectors && !base.mode ? alphas : []) {
    comparison.sweep.push({ alpha: weight, ndcg: (await run(`alpha ${weight}`, { alpha: weight })).ndcg });
  }
  if (rerank) {
    comparison.rerankSweep = await sweepWeights((rerankWeight) =>
      run(`rerankWeight ${rerankWeight}`, { ...reranking, rerankWeight }),
    );
  }
  return comparison;
}

function warnOfMissing({ modes, main }: Comparison): void {
  const { missing } = modes[main]!;
  if (missing.length > 0)
    note(
      `Warning: the collection lacks ${counted(missing.length, 'relevant document')}, such as ${JSON.stringify(missing[0])}.`,
    );
}

function summarize({ modes, main, sweep, rerankSweep, declining }: Results): string {
  const label = (name: string): string => (rerankSweep && name === main ? `${name}, reranked` : name);
  const { k, cases } = modes[main]!;
  const answers = describeAnswers(modes[main]!);
  return [
    `${counted(cases.length, 'question')}, top ${k} documents; latency without embedding\n`,
    columns([
      ['', ...metricNames],
      ...Object.entries(modes).map(([name, result]) => [label(name), ...formatRow(result)]),
    ]),
    ...(sweep.length > 0
      ? [
          '',
          columns([
            ['alpha', ...sweep.map((point) => String(point.alpha))],
            ['nDCG', ...sweep.map(({ ndcg }) => ndcg.toFixed(3))],
          ]),
        ]
      : []),
    ...(rerankSweep ? ['', describeWeights(rerankSweep)] : []),
    ...(declining ? ['', describeDeclining(declining)] : []),
    ...(answers ? ['', answers] : []),
  ].join('\n');
}

export const evaluate: Command = {
  usage: 'eval <cases.jsonl | BEIR folder>',
  summary: 'Measure search quality on your own questions',
  flags: {
    k: { value: 'n', help: 'how many documents count (default: 10)' },
    'min-ndcg': { value: 'n', help: 'exit with 1 if the default search, or --mode, scores less' },
    report: { value: 'file', help: 'write an HTML report' },
    unanswerable: {
      value: 'file',
      help: 'questions with no answer, as JSON Lines: shows what each declineBelow would do',
    },
    ...rerankFlags,
    model: { ...modelFlag, help: 'also answer with this chat model, and have it judge the answers' },
    ...chatFlags,
    mode: { ...mode!, help: 'measure only hybrid, vector or keyword' },
    filter: filter!,
    match: match!,
    syntax: syntax!,
    prefix: prefix!,
    typos: typos!,
    boost: boost!,
    alpha: alpha!,
    language: { value: 'name', help: 'for a BEIR corpus: a Postgres text-search configuration (default: english)' },
    ...namespaceFlags,
  },
  async run(args) {
    const [path, ...rest] = args.words;
    if (!path || rest.length > 0) throw new UsageError('Give one JSON Lines file or BEIR folder.');
    const minimum = args.number('min-ndcg');
    const beir = statSync(path, { throwIfNoEntry: false })?.isDirectory() ? await readBeir(path) : undefined;
    const cases = beir?.cases ?? (await readJsonLines<EvaluationCase>(path));
    const unanswerable = args.has('unanswerable') ? await readQuestions(args.text('unanswerable')!) : undefined;
    const reranking = await rerankOptions(args);
    // A BEIR corpus gets a collection of its own, so that it cannot mix with the user's documents.
    const defaultName = beir && `beir-${basename(resolve(path))}`;

    const comparison = await withCollection(
      args,
      { creates: beir !== undefined, defaultName, queries: cases.length + (unanswerable?.length ?? 0) },
      async (docs, embedder, recorded) => {
        if (unanswerable && !embedder) throw new UsageError('--unanswerable needs a collection with an embedder.');
        const model = args.has('model') ? await chatModel(args, recorded) : undefined;
        if (beir) {
          note(`Loading ${counted(beir.documents.length, 'document')} into the collection ${docs.name}.`);
          await docs.upsert(beir.documents, {
            signal: args.signal,
            onProgress: ({ added, updated, unchanged }) =>
              showProgress((added + updated + unchanged) / beir.documents.length, 'loading'),
          });
        }
        const results = await compare(args, docs, cases, embedder, model, reranking);
        const answerable = cases.map(({ query }) => query);
        if (unanswerable)
          results.declining = await measureDeclining(docs, answerable, unanswerable, searchOptions(args));
        return results;
      },
    );

    warnOfMissing(comparison);
    if (args.has('json')) printJson(comparison);
    else print(summarize(comparison));
    const title = `${basename(resolve(path))}${reranking.rerank ? `, with ${comparison.main} search reranked` : ''}`;
    if (args.has('report')) await writeFile(args.text('report')!, renderReport(title, comparison));
    const { ndcg } = comparison.modes[comparison.main]!;
    if (minimum === undefined || ndcg >= minimum) return 0;
    note(`The ${comparison.main} nDCG of ${ndcg.toFixed(4)} is under --min-ndcg ${minimum}.`);
    return 1;
  },
};
