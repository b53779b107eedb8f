// usage: program.js [ENTRY]
// eslint-disable-next-line @typescript-eslint/no-require-imports -- The name is not static.
if (process.argv[2]) require(process.argv[2]);
