/** The one place that decodes users' files. */
import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { messageOf, RowcastError } from './errors.js';

export const MAX_TEXT_BYTES = 256 * 2 ** 20;

export interface DecodedText {
  readonly text: string;
  /** Some bytes were zero or not UTF-8, and stand in the text as U+FFFD. */
  readonly damaged: boolean;
}

const FIXES: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file. Check the path',
  EISDIR: 'it is a folder. Name a file',
  EACCES: 'permission denied. Check its owner and mode',
};

function tooLarge(path: string): RowcastError {
  return new RowcastError(`${path} holds more than ${MAX_TEXT_BYTES / 2 ** 20} MB of text. Use a part of it.`);
}

async function readBytes(path: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    const isStdin = path === '-' || path === '/dev/stdin';
    for await (const chunk of isStdin ? process.stdin : createReadStream(path, { highWaterMark: 2 ** 20 })) {
      size += chunks[chunks.push(chunk) - 1].length;
      if (size > MAX_TEXT_BYTES) break;
    }
  } catch (error) {
    const fix = FIXES[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
    throw new RowcastError(`Cannot read ${path}: ${fix}.`);
  }
  if (size > MAX_TEXT_BYTES) throw tooLarge(path);
  return Buffer.concat(chunks);
}

function unzip(path: string, bytes: Buffer): Buffer {
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: MAX_TEXT_BYTES });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE') throw tooLarge(path);
    throw new RowcastError(`${path} is a damaged gzip file (${messageOf(error)}). Copy or compress it again.`);
  }
}

/** By the byte-order mark, or else by the zero byte of a first character from ASCII. */
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first > 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second > 0)) return 'utf-16be';
  return 'utf-8';
}

/** For readers that can set aside the parts with undecodable bytes and use the rest. */
export async function decodeTextFile(path: string): Promise<DecodedText> {
  const bytes = unzip(path, await readBytes(path));
  const encoding = encodingOf(bytes);
  const text = new TextDecoder(encoding).decode(bytes);
  const isDamaged = encoding === 'utf-8' && !isUtf8(bytes);
  // A log may have a run of zeros where its machine crashed, so zeros alone do not make a file binary.
  if ((isDamaged ? text.slice(0, 1024) : text.slice(0, 16)).includes('\0')) {
    throw new RowcastError(`${path} is not a text file. Save it as UTF-8 text, or gzip that.`);
  }
  // Files that were joined with cat have a byte-order mark at the start of each part.
  const lines = text.replace(/\r\n?/g, '\n').replaceAll('\n\ufeff', '\n');
  return { text: lines.replaceAll('\0', '\ufffd'), damaged: isDamaged || text.includes('\0') };
}

/** Reads UTF-8 or UTF-16, gzipped or not, with every line ending as `\n`. The path `-` is standard input. */
export async function readTextFile(path: string): Promise<string> {
  const { text, damaged } = await decodeTextFile(path);
  if (!damaged) return text;
  const line = text.slice(0, text.indexOf('\ufffd')).split('\n').length;
  throw new RowcastError(`Line ${line} of ${path} is not UTF-8 text. Save the file as UTF-8.`);
}
