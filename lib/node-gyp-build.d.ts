declare module 'node-gyp-build' {
  /** Loads the addon of the package at `root`, from `build/` or else from `prebuilds/`. */
  function load(root: string): unknown;
  export = load;
}
