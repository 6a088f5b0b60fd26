/** What the names of tables and columns say about the keys that columns refer to. */
import type { Table } from '../../query/schema.js';

/** Longer endings come first, so that `uuid` is not read as `uu` and `id`. */
const KEY_WORDS = ['number', 'uuid', 'guid', 'code', 'num', 'nbr', 'key', 'ref', 'fk', 'pk', 'sk', 'id', 'no', 'cd'];
/** These mark a key wherever they stand in a name. */
const LEADING_KEY_WORDS = ['id', 'fk'];
/** These also end the names of plain quantities, such as a page number. */
const COUNTING_WORDS = ['number', 'num', 'nbr', 'no'];
const GENERIC_NAMES = [...KEY_WORDS, 'name', 'oid', 'rowid', 'rowguid'];
/** Words that say what kind of table it is, and not what its rows are. */
const TABLE_NOISE = ['tbl', 'tb', 't', 'table', 'dim', 'dimension', 'fact', 'lookup', 'lkp', 'ref', 'master', 'header'];
/** A column with one of these roles refers to another row of its own table, or to a table of people. */
const OWN_TABLE_ROLE =
  /(parent|manager|mgr|supervisor|boss|reportsto|replyto|previous|prev|next|recommendedby|referredby)$/;
const PERSON_ROLE =
  /(author|owner|creator|editor|assignee|assignedto|sender|recipient|receiver|follower|manager|rep|reporter|approver|reviewer|buyer|seller|edby)$/;
const PEOPLE = ['user', 'account', 'person', 'employee', 'staff', 'member'];
const IRREGULAR: Readonly<Record<string, string>> = { people: 'person', children: 'child', men: 'man', women: 'woman' };

/** `OwnerUserId` and `owner_user_id` both give owner, user, id. Digits are a word of their own. */
function wordsOf(name: string): string[] {
  const words = name.replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2').replace(/(\p{Lu})(\p{Lu}\p{Ll}{2})/gu, '$1 $2');
  return words.toLowerCase().match(/[\p{L}\p{M}]+|\p{N}+/gu) ?? [name.toLowerCase()];
}

function singularsOf(word: string): string[] {
  const forms = [/s$/, /es$/].map((ending) => word.replace(ending, ''));
  return [word, ...forms, word.replace(/ies$/, 'y'), word.replace(/ves$/, 'f'), IRREGULAR[word] ?? word];
}

function withoutLastDigits(words: readonly string[]): readonly string[] {
  return words.length > 1 && /^\p{N}/u.test(words[words.length - 1]) ? words.slice(0, -1) : words;
}

interface Ending {
  readonly text: string;
  readonly isWholeWords: boolean;
}

function endingsOf(words: readonly string[]): Ending[] {
  return words.flatMap((word, i) =>
    word
      .split('')
      .map((_, first) => ({ text: word.slice(first) + words.slice(i + 1).join(''), isWholeWords: first === 0 })),
  );
}

export class ColumnName {
  /** Without its table's prefix, as one word: `billcustomersk` for `cs_bill_customer_sk`. */
  readonly plain: string;
  /** The word that marks it as a key, or ''. */
  readonly keyWord: string;
  /** The rest: `billcustomer`. */
  readonly stem: string;
  /** The endings of the stem that may name a table. */
  readonly endings: readonly Ending[];

  constructor(readonly words: readonly string[]) {
    this.plain = words.join('');
    const named = withoutLastDigits(words);
    const last = named.length - 1;
    const position = named.findLastIndex((word) => KEY_WORDS.includes(word));
    const isMarked = position === last || LEADING_KEY_WORDS.includes(named[position]);
    this.keyWord = isMarked ? named[position] : (KEY_WORDS.find((word) => named[last].endsWith(word)) ?? '');
    let rest = words;
    // Both `id_customer` and `customer_id_from` name the customer.
    if (isMarked) rest = position === 0 && last > 0 ? words.slice(1) : words.slice(0, position);
    else if (this.keyWord) rest = [...named.slice(0, last), named[last].slice(0, -this.keyWord.length)];
    this.stem = rest.join('');
    // The digit in `team1_id` may belong to the table's name, or may only tell two roles apart.
    this.endings = [...new Set([rest, withoutLastDigits(rest)])].flatMap(endingsOf);
  }

  /** Every table may have a column of this name, so sharing it means nothing. */
  get isGeneric(): boolean {
    return GENERIC_NAMES.includes(this.plain);
  }

  get isCounting(): boolean {
    return COUNTING_WORDS.includes(this.keyWord);
  }

  get hasOwnTableRole(): boolean {
    return OWN_TABLE_ROLE.test(this.stem);
  }

  get hasPersonRole(): boolean {
    return PERSON_ROLE.test(this.stem) || this.words.at(-1) === 'by';
  }
}

export class TableNames {
  /** What one row may be called: the whole name in the singular. */
  readonly nouns: readonly string[];
  /** Likewise without its first words, which are often an application's prefix: `user` for `auth_user`. */
  readonly shortNouns: readonly string[];
  readonly columns: ReadonlyMap<string, ColumnName>;
  private readonly words: readonly string[];

  constructor({ name, columns }: Table) {
    const all = wordsOf(name);
    const telling = all.filter((word) => !TABLE_NOISE.includes(word));
    this.words = telling.length > 0 ? telling : all;
    const last = this.words.length - 1;
    const nounsFrom = (first: number): string[] =>
      singularsOf(this.words[last]).map((noun) => this.words.slice(first, last).join('') + noun);
    const unglued = all.length === 1 ? singularsOf(all[0].replace(/^(tbl|dim|fact)(?=...)|(?<=...)header$/, '')) : [];
    this.nouns = [...new Set([...nounsFrom(0), ...singularsOf(all.join('')), ...unglued])];
    this.shortNouns = [...new Set(this.words.flatMap((_, first) => (first > 0 ? nounsFrom(first) : [])))];

    // Some schemas start each column with a short mark of its table, as in c_custkey and o_custkey.
    const split = columns.map((column) => wordsOf(column.name));
    const marked = split.filter((words) => words.length > 1 && words[0].length <= 4 && words[0] === split[0][0]);
    const isPrefixed = marked.length >= 0.8 * columns.length && !LEADING_KEY_WORDS.includes(split[0]?.[0]);
    const nameOf = (words: string[]): ColumnName => {
      if (!isPrefixed || !marked.includes(words)) return new ColumnName(words);
      const rest = new ColumnName(words.slice(1));
      // In `item_id` the first word is all that says what the key is, even beside `item_count`.
      return words[0].length > 2 && rest.keyWord && !rest.stem ? new ColumnName(words) : rest;
    };
    this.columns = new Map(columns.map((column, i) => [column.name, nameOf(split[i])]));
  }

  get holdsPeople(): boolean {
    return [...this.nouns, ...this.shortNouns].some((noun) => PEOPLE.includes(noun));
  }

  /** As `id`, `order_id` and `ord_key` do in `orders`. */
  isNamedBy(column: ColumnName): boolean {
    const { isGeneric, stem } = column;
    return isGeneric || this.nouns.includes(stem) || this.shortNouns.includes(stem) || this.isAbbreviatedBy(stem);
  }

  /** By the beginnings of all its words, as `hdemo` does household_demographics, or of its last word, as `addr`. */
  isAbbreviatedBy(text: string): boolean {
    const spells = (rest: string, word: number): boolean =>
      word === this.words.length
        ? rest === ''
        : [...rest].some(
            (_, i) => this.words[word].startsWith(rest.slice(0, i + 1)) && spells(rest.slice(i + 1), word + 1),
          );
    const last = this.words[this.words.length - 1];
    // Contractions keep the first letter and drop others, as `dept` does.
    const isContraction = (): boolean =>
      text[0] === last[0] &&
      !/[aeiou]/.test(text.slice(2)) &&
      [...last].reduce((matched, letter) => matched + Number(letter === text[matched]), 0) === text.length;
    if (text.length < 3 || text.length > 16) return false;
    return last.startsWith(text) || (text[0] === this.words[0][0] && spells(text, 0)) || isContraction();
  }
}
