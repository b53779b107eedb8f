// A user's project, in which the tools and the built package are installed.
const fs = require('node:fs');
const os = require('node:os');
const path = require('node:path');
const { root } = require('../../support/helpers');
const { installTools } = require('../../support/tools');

/** Makes the project before the file's tests, and removes it after them. */
function useProject() {
  const project = {
    path: (...names) => path.join(project.cwd, ...names),
    write(name, text) {
      fs.mkdirSync(path.dirname(project.path(name)), { recursive: true });
      fs.writeFileSync(project.path(name), text);
    },
  };
  beforeAll(async () => {
    const tools = await installTools(path.join(__dirname, 'tools'), { withOptional: true });
    project.cwd = fs.mkdtempSync(path.join(os.tmpdir(), 'millrace-'));
    fs.cpSync(path.join(__dirname, 'project'), project.cwd, { recursive: true });
    project.write('package.json', '{ "private": true }');
    fs.mkdirSync(project.path('node_modules'));
    fs.symlinkSync(root, project.path('node_modules/millrace'));
    for (const name of fs.readdirSync(tools)) {
      fs.symlinkSync(path.join(tools, name), project.path('node_modules', name));
    }
  }, 300_000);
  afterAll(() => fs.rmSync(project.cwd, { recursive: true, force: true }));
  return project;
}

module.exports = { useProject };
