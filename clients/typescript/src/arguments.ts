// Mistakes in arguments, which types do not catch in JavaScript or in an object that is passed on.

import { InvalidArgumentError } from "./errors.js";

/** Such as `Object`, `String` or `Promise`. */
export const kindOf = (value: unknown): string => Object.prototype.toString.call(value).slice(8, -1);

/** The error for a value of the wrong kind. It leaves the value out, since that may be a secret. */
export function wrongKind(rule: string, value: unknown): InvalidArgumentError {
  const kind = kindOf(value);
  return new InvalidArgumentError(`${rule}, not this ${kind}.${kind === "Promise" ? " Is an await missing?" : ""}`);
}

/** Gives `fields` back if it is an object with no keys but `names`. One that was dropped could widen a token. */
export function only<T extends object, Name extends keyof T & string>(fields: T, ...names: Name[]): Pick<T, Name> {
  // As with `fetch`, a controller serves as `{ signal }`.
  if (kindOf(fields) === "AbortController" && names.includes("signal" as Name)) return fields;
  if (kindOf(fields) !== "Object") throw wrongKind(`An object with any of { ${names.join(", ")} } is needed`, fields);
  const unknown = Object.keys(fields).find((key) => !names.includes(key as Name) && fields[key as Name] !== undefined);
  if (unknown !== undefined)
    throw new InvalidArgumentError(`The key ${JSON.stringify(unknown)} is not one of { ${names.join(", ")} }.`);
  return fields;
}
