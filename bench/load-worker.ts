// Loads and indexes in a process of its own, so that its peak memory is one library's and the dataset's alone.
import { existsSync, readFileSync } from 'node:fs';
import { contenders } from './contenders.js';
import { openDataset } from './dataset.js';
import { seconds } from './measure.js';

// On Linux, maxRSS starts at the size of the parent process.
const peakKb = () =>
  existsSync('/proc/self/status')
    ? Number(/VmHWM:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))![1])
    : process.resourceUsage().maxRSS;

const { name, url, options } = JSON.parse(process.argv[2]);
const store = await contenders[name](url, await openDataset(options));
const load = await seconds(() => store.load());
const index = await seconds(() => store.index());
await store.close();
console.log(JSON.stringify({ load, index, peakMb: peakKb() / 1024 }));
