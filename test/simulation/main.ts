// npm run simulate -- --faults 10000 --seed 7 [--follow] [--keep-going]
import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { following } from './following.js';
import { simulate } from './runner.js';

const { values } = parseArgs({
  options: {
    faults: { type: 'string', default: '1000' },
    seed: { type: 'string', default: String(randomInt(2 ** 31)) },
    follow: { type: 'boolean', default: false },
    'keep-going': { type: 'boolean', default: false },
  },
});
const [seed, wanted] = [values.seed, values.faults].map((value) => {
  if (!/^\d+$/.test(value)) throw new Error(`--seed and --faults take whole numbers, not "${value}".`);
  return Number(value);
});

// The run ends with its round, so that the server is stopped.
let isInterrupted = false;
for (const signal of ['SIGINT', 'SIGTERM']) {
  process.on(signal, () => {
    isInterrupted = true;
  });
}

let violations = 0;
const note = (report: string) => {
  violations++;
  console.error(`${report}\n`);
};
const seconds = () => Math.round(performance.now() / 1000);

console.log(`Seed ${seed}`);
const { rounds, faults, calls } = await simulate(
  {
    seed,
    onViolation: values['keep-going'] ? note : undefined,
    isEnough({ rounds }, faults) {
      if (rounds % 100 === 0) console.log(`${rounds} rounds, ${faults} faults, ${seconds()} s`);
      return isInterrupted || faults >= wanted;
    },
  },
  values.follow ? following : undefined,
);
console.log(calls, faults);
const total = Object.values(faults).reduce((sum, count) => sum + count);
console.log(
  `Seed ${seed}: ${total} faults in ${rounds} rounds and ${seconds()} s. Rounds with a violation: ${violations}.`,
);
if (violations > 0 || total < wanted) process.exitCode = 1;
