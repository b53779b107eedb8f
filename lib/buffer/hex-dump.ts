const ROW = 16;

/** Rows of an offset, 16 bytes in hex, and those bytes as text. Only printable ASCII is shown. */
export function formatHexRows(bytes: Buffer): string {
  const rows: string[] = [];
  for (let start = 0; start < bytes.length; start += ROW) {
    const row = bytes.subarray(start, start + ROW);
    const offset = start.toString(16).padStart(8, '0');
    const text = row.toString('latin1').replace(/[^\x20-\x7e]/g, '.');
    rows.push(`${offset}  ${spacedHex(row).padEnd(ROW * 3 - 1)}  |${text}|`);
  }
  return rows.join('\n');
}

export function spacedHex(bytes: Buffer): string {
  return bytes.toString('hex').replace(/..(?=.)/g, '$& ');
}
