// A script written against a release's command finds its flags.
import { expect, test } from 'vitest';
import { cli } from '../../support/commands.js';
import { missingFrom, releases } from '../../support/release.js';

const flagsOfReleases = releases.map((release) => release.json('command.json').flags);
const commands = [...new Set(flagsOfReleases.flatMap((flags) => Object.keys(flags)))];

test.concurrent.each(commands)('%s has every flag, and those that took a value still do', async (command) => {
  const { stdout } = await cli([command, '--help']);
  const now = Array.from(stdout.matchAll(/^ +(?:-\w, )?(--[a-z-]+)( <)?/gm), ([, flag, value]) =>
    value ? `${flag} <value>` : flag,
  );
  const had = flagsOfReleases.flatMap((flags) => flags[command] ?? []);
  expect(missingFrom(now, had)).toEqual([]);
});
