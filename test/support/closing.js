const opened = [];

/** Has `resource.close()` awaited after the test, before the check for leaks. Returns `resource`. */
function closing(resource) {
  opened.push(resource);
  return resource;
}

async function closeAll() {
  for (const resource of opened.splice(0).reverse()) await resource.close();
}

module.exports = { closeAll, closing };
