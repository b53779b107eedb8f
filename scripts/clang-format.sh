#!/bin/sh
# Runs clang-format, with the given flags, over every C and C++ file of the project.
set -eu
cd "$(dirname "$0")/.."
git ls-files -z --cached --others --exclude-standard '*.c' '*.cc' '*.h' | xargs -0 clang-format "$@"
