require('./smoke.cjs')(
  require('millrace'),
  require('millrace/dgram'),
  require.resolve('./echo.mjs'),
);
