// Makes one call in a process of its own, so that its memory is that call's alone.
import { chunkText, createRag, RagError } from '../dist/index.js';
import { cases, embedder } from './limit-cases.js';

const { name, size, url } = JSON.parse(process.argv[2]);
const rag = createRag({ db: url });
const docs = rag.collection(cases[name].reads ?? `${name}-${size}`, { embedder: embedder() });
// Loading the tokenizer and connecting happen once in a process, and are not what is measured.
await chunkText('Warm.');
await docs.count();
const call = await cases[name].prepare(size, docs, rag);
globalThis.gc?.();

const before = process.memoryUsage.rss();
const earlierPeak = process.resourceUsage().maxRSS * 1024;
const cpuMs = () => (process.cpuUsage().user + process.cpuUsage().system) / 1000;
const cpuBefore = cpuMs();
let lastCpu = cpuBefore;
const started = performance.now();
let [last, stall, peak] = [started, 0, before];
const tick = () => {
  // Time in which the system ran another process is no stall of ours.
  stall = Math.max(stall, Math.min(performance.now() - last, cpuMs() - lastCpu));
  lastCpu = cpuMs();
  peak = Math.max(peak, process.memoryUsage.rss());
  last = performance.now();
};
const timer = setInterval(tick, 2);
const outcome = await call().then(
  () => 'worked',
  (error) =>
    error instanceof RagError &&
    (error.code === 'LIMIT_EXCEEDED' || /^Invalid filter.*(limit|over|more than)/.test(error.message))
      ? 'refused'
      : `failed: ${error.message.slice(0, 100)}`,
);
tick();
clearInterval(timer);
// The system also sees a peak inside a stall, but its figure may be from making the input.
const systemPeak = process.resourceUsage().maxRSS * 1024;
if (systemPeak > earlierPeak) peak = Math.max(peak, systemPeak);
console.log(
  JSON.stringify({
    outcome,
    cpu: (lastCpu - cpuBefore) / 1000,
    seconds: (last - started) / 1000,
    stall,
    peakMb: peak / 2 ** 20,
    addedMb: (peak - before) / 2 ** 20,
  }),
);
await rag.close();
