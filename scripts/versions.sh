# Sourced by scripts/test: environments with other versions of Python and of the packages.

OLDEST_PYTHON=$(sed -n 's/^requires-python = ">=\(.*\)"/\1/p' "$ROOT/pyproject.toml")

# Prints the path of a Python of this version, such as 3.11.
python_of() {
  uv python find --no-project "$1" 2> /dev/null ||
    { uv python install --quiet --no-bin "$1" >&2 && uv python find --no-project "$1"; }
}

# Prints the path of the newest Python that micromamba or uv can fetch, or that is installed.
newest_python() {
  local fetched=$VENV/newest-python python
  if command -v micromamba > /dev/null; then
    micromamba create --quiet --yes --prefix "$fetched" --channel conda-forge python >&2 || true
  else
    uv python install --quiet --no-bin >&2 || true
  fi
  {
    uv python list --only-installed 2> /dev/null | awk '{print $2}'
    printf '%s\n' "$fetched/bin/python" "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python
  } | while read -r python; do
    echo "$("$python" -c 'import platform; print(platform.python_version())' 2> /dev/null) $python"
  done | grep '^3' | sort --version-sort | tail -n 1 | cut -d ' ' -f 2-
}

# The arguments are the environment's name, its Python, and flags for `uv pip install`.
fresh_environment() {
  local folder=$VENV/$1
  say "installing the $1 packages for $("$2" --version) in $folder"
  uv venv --quiet --clear --seed --no-project --python "$2" "$folder"
  uv pip install --quiet --compile-bytecode --python "$folder" "${@:3}" --editable "$ROOT[test]"
}
