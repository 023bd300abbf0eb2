import { join } from 'node:path';
import { Client } from '@modelcontextprotocol/client';
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio';
import { expect, onTestFinished } from 'vitest';
import { quickStart, root } from './commands.js';

/** The SDK's client on `pg-rag mcp`. The SDK passes on no database or key from the developer's environment. */
export async function mcpClient(
  flags: string[],
  { cwd = root, env = {}, command = join(root, 'dist/cli/main.js'), options = {} } = {},
) {
  const client = new Client({ name: 'test', version: '1' }, options);
  onTestFinished(() => client.close());
  const args = [command, 'mcp', ...flags];
  await client.connect(
    new StdioClientTransport({ command: process.execPath, args: [quickStart, ...args], cwd, env, stderr: 'ignore' }),
  );
  const text = async (name: string, input, fails = false) => {
    const { content, isError = false } = await client.callTool({ name, arguments: input });
    expect(isError, content[0].text).toBe(fails);
    return content[0].text as string;
  };
  return {
    client,
    text,
    call: async (name: string, input) => JSON.parse(await text(name, input)),
    refusal: (name: string, input) => text(name, input, true),
  };
}
