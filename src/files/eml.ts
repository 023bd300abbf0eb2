// A mail message: who wrote to whom, its body, and the messages that it forwards.

import { isUtf8 } from 'node:buffer';
import PostalMime, { type Address, type Email } from 'postal-mime';
import { RagError } from '../errors.js';
import { yieldIfBusy } from '../support/event-loop.js';
import { asProse } from './as-markdown.js';
import { type Decoding, decodeText, normalizeText } from './decode.js';
import type { Extracted } from './extracted.js';
import { readHtml } from './html.js';
import { unreadable } from './problem.js';

const deepestForward = 10;
const mostForwards = 1000;
const mostNamed = 20;
const signatureType = /^application\/(x-)?(pkcs7|pgp)-signature$/;

export async function readEml(
  bytes: Buffer,
  decoding: Decoding,
  onNotice: (message: string) => void,
): Promise<Extracted> {
  const { mail, source } = await parseFile(bytes, decoding);
  const fault = faultOf(mail, source);
  if (fault) throw unreadable(fault);
  const blocks: string[] = [];
  const unread: string[] = [];
  let forwards = 0;

  async function add(message: Email, depth: number): Promise<void> {
    await yieldIfBusy();
    blocks.push(envelope(message, depth > 0), await bodyOf(message));
    for (const { mimeType, filename, content, related } of message.attachments) {
      const isMessage = mimeType === 'message/rfc822' || /\.eml$/i.test(filename ?? '');
      const inner = isMessage && depth < deepestForward && ++forwards <= mostForwards && (await parse(content));
      if (inner && !faultOf(inner, Buffer.from(content as ArrayBuffer))) await add(inner, depth + 1);
      // Signatures, and the pictures that the body shows, are not what a reader would call attachments.
      else if (!signatureType.test(mimeType) && !(related && mimeType.startsWith('image/')))
        unread.push(JSON.stringify(filename ?? mimeType));
    }
  }
  await add(mail, 0);

  const text = normalizeText(blocks.filter(Boolean).join('\n\n'));
  const subject = normalizeText(oneLine(mail.subject ?? '')) || undefined;
  const date = isoDate(mail);
  if (unread.length > 0) {
    const more = unread.length > mostNamed ? ` and ${unread.length - mostNamed} more` : '';
    onNotice(`Its attachments were not read: ${unread.slice(0, mostNamed).join(', ')}${more}.`);
  }
  // A message may be all headers, so this is no error.
  if (!mail.text?.trim() && !mail.html && !/\n\r*\n/.test(source.toString('latin1')))
    onNotice('It ends within its headers and has no body, so it may be cut short.');
  const written = header(mail, 'date').slice(0, 100);
  if (written && !date) onNotice(`Its date, ${JSON.stringify(written)}, could not be read.`);
  if (`${subject}${text}`.includes('\uFFFD'))
    onNotice('Some characters do not fit the charset that it declares, and were lost.');
  const sender = mail.from?.address?.toLowerCase() || undefined;
  const metadata = Object.entries({ sender, senderName: mail.from?.name, date, subject }).filter(([, value]) => value);
  return { text, format: 'markdown', title: subject, metadata: Object.fromEntries(metadata) };
}

// The parser knows the charsets that parts declare. Where none is declared, it would guess without a word.
async function parseFile(bytes: Buffer, decoding: Decoding): Promise<{ mail: Email; source: Buffer }> {
  const wasEdited = /^(efbbbf|fffe|feff)/.test(bytes.toString('hex', 0, 3)) || !bytes.includes('\n');
  if (!wasEdited) {
    const mail = await parse(bytes);
    const raw = isUtf8(bytes) ? '' : bytes.toString('latin1');
    const declaresUtf8 = /;\s*charset\s*=\s*"?utf-?8/i.test(raw);
    const declaresOther = /;\s*charset\s*=\s*"?(?!us-ascii|utf-?8)\w/i.test(raw);
    // The bytes that are not UTF-8 may all lie in an attachment.
    const doubtful = declaresUtf8 ? /\uFFFD/ : /\P{ASCII}/u;
    const isGuessed = raw && !declaresOther && doubtful.test(`${mail.subject}${mail.text}${mail.html}`);
    if (!isGuessed) return { mail, source: bytes };
  }
  // What was decoded here is UTF-8 now, whatever its part declares. Encoded parts are still in their own charset.
  const text = (await decodeText(bytes, decoding)).replace(/^(?:[\w-]+:.*\n(?:[ \t].*\n)*)+/gm, (headers) =>
    /^content-transfer-encoding:\s*(base64|quoted)/im.test(headers)
      ? headers
      : headers.replace(/(;\s*charset\s*=\s*)"?(?!iso-2022)[\w-]+"?/i, '$1utf-8'),
  );
  const source = Buffer.from(text);
  return { mail: await parse(source), source };
}

async function parse(source: Uint8Array | ArrayBuffer | string): Promise<Email> {
  try {
    return await PostalMime.parse(source, { forceRfc822Attachments: true });
  } catch (cause) {
    if (!String((cause as { code?: unknown }).code).startsWith('EMAX')) throw cause;
    throw new RagError('LIMIT_EXCEEDED', `It is too complex to read. ${(cause as Error).message}.`, { cause });
  }
}

const header = ({ headers }: Email, name: string): string => headers.find(({ key }) => key === name)?.value ?? '';

/** Why the message cannot be read, if it cannot. */
function faultOf(mail: Email, source: Buffer): string | undefined {
  // The parser ends the headers at a broken line, and would take the others for the body.
  const lines = source
    .toString('latin1', 0, 65_536)
    .split(/\n\r*\n/, 1)[0]!
    .split('\n');
  const broken = lines.findIndex((line) => !/^([!-9;-~]+:|\s|From )/.test(line));
  if (broken !== -1 && lines.slice(broken).some((line) => /^(from|subject|date|content-[\w-]+) *:/i.test(line)))
    return `Line ${broken + 1}, among its headers, is not a valid header.`;
  if (!['from', 'to', 'subject', 'date', 'content-type'].some((name) => header(mail, name)))
    return 'It is not a mail message: it has no headers such as From or Subject.';
  const type = header(mail, 'content-type');
  if (/smime-type="?signed-data/i.test(type))
    return 'Its text is wrapped in an S/MIME signature. Save it again without the signature.';
  if (
    /^(multipart\/encrypted|application\/(x-)?pkcs7-mime)/i.test(type) ||
    mail.text?.trimStart().startsWith('-----BEGIN PGP MESSAGE-----')
  )
    return 'It is encrypted. Save a decrypted copy.';
  const [, quoted, bare] = /^multipart\/.*?\bboundary\s*=\s*(?:"([^"]+)"|([^\s;]+))/is.exec(type) ?? [];
  const boundary = quoted ?? bare;
  if (boundary && !source.includes(`--${boundary}--`))
    return 'It is cut short: its last part never ends. Save the message again.';
  return undefined;
}

const oneLine = (text: string): string => text.replace(/\s+/g, ' ').trim();

function names(addresses: Address[] = []): string {
  return addresses
    .flatMap((address) => address.group ?? [address])
    .map(({ name, address }) => (name && address ? `${name} <${address}>` : name || address))
    .join(', ');
}

// These lines let a search for a person's name find the message.
function envelope(mail: Email, isForwarded: boolean): string {
  const fields = {
    From: names(mail.from && [mail.from]),
    To: names(mail.to),
    Cc: names(mail.cc),
    Date: isoDate(mail) ?? header(mail, 'date'),
    Subject: mail.subject,
  };
  const lines = Object.entries(fields).flatMap(([name, value]) => (value ? `${name}: ${oneLine(value)}` : []));
  // The heading also ends the sections of the message before.
  return (isForwarded ? '# Forwarded message\n\n' : '') + lines.join('\n');
}

// The HTML form has the tables and headings, and the plain form may only point to it.
async function bodyOf({ html, text = '' }: Email): Promise<string> {
  return (html && (await readHtml(html)).text) || asProse(normalizeText(text).trim());
}

function isoDate(mail: Email): string | undefined {
  const written = oneLine(
    header(mail, 'date')
      .slice(0, 200)
      .replace(/\(.*\)/, ''),
  );
  // Date makes a day of almost any text, and would take a time without a zone for this machine's.
  if (!/[a-z]{3}.*\d:\d\d|^\d{4}-\d\d-\d\d/i.test(written)) return undefined;
  const hasZone = /:\d\d(\.\d+)? ?([+-]\d\d:?\d\d|Z\b|UTC?|GMT|[ECMP][SD]T)/i.test(written);
  const date = new Date(hasZone ? written : `${written}${/\dT\d/.test(written) ? '' : ' '}Z`);
  return Number.isNaN(date.getTime()) ? undefined : date.toISOString();
}
