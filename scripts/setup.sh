# Sourced by the other scripts: installs what is missing, and says so.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
VENV=${LAYERCAST_VENV:-$ROOT/.venv}
PATH=$VENV/bin:$PATH:/usr/sbin:/sbin
LAB_PACKAGES=(mnexec:mininet ovs-vswitchd:openvswitch-switch ethtool:ethtool tc:iproute2
  ifconfig:net-tools ping:iputils-ping iperf:iperf nft:nftables)

say() { echo "layercast: $*" >&2; }

can_run_lab() { [[ $(uname) == Linux && $(id -u) == 0 ]]; }

apt_install() {
  if ! can_run_lab || ! command -v apt-get > /dev/null; then
    say "please install: $*"
    return 1
  fi
  say "installing with apt: $*"
  [[ ${APT_IS_UPDATED:-} ]] || apt-get update -qq >&2 || true
  APT_IS_UPDATED=1
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" > /dev/null
}

# Each argument is PROGRAM:PACKAGE.
need_programs() {
  local pair missing=()
  for pair; do command -v "${pair%%:*}" > /dev/null || missing+=("${pair##*:}"); done
  ((${#missing[@]} == 0)) || apt_install "${missing[@]}"
}

# Like need_programs, but goes on without those that cannot be installed.
want_programs() {
  local pair
  for pair; do
    need_programs "$pair" || true
    command -v "${pair%%:*}" > /dev/null || say "${pair%%:*} is missing, so its tests are skipped"
  done
}

find_python() {
  local name
  for name in python3 python3.{15..11}; do
    if "$name" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2> /dev/null; then
      echo "$name"
      return
    fi
  done
  return 1
}

# The argument is a list of extras, such as "video,plot".
need_environment() {
  local python stamp=$VENV/installed-$1
  if [[ ! -x $VENV/bin/pip ]]; then
    find_python > /dev/null || apt_install python3 python3-venv || true
    find_python > /dev/null || apt_install python3.11-venv || true
    python=$(find_python) || { say "Python 3.11 or newer is needed, with its venv module"; exit 1; }
    say "making a virtual environment in $VENV"
    "$python" -m venv "$VENV"
  fi
  if ! cmp -s "$ROOT/pyproject.toml" "$stamp"; then
    say "installing Layercast and its Python packages"
    "$VENV/bin/pip" install --quiet --disable-pip-version-check --editable "$ROOT[$1]" >&2
    cp "$ROOT/pyproject.toml" "$stamp"
  fi
}

# Ryu 4.34 builds only with an old setuptools, so it gets an environment that looks through to ours.
want_ryu() {
  local ryu=$VENV/ryu packages='import site; print(site.getsitepackages()[0])'
  if ! python -c 'import sys; sys.exit(sys.version_info >= (3, 12))'; then
    say "Ryu does not run on this Python, so its test is left out"
    return
  fi
  if [[ ! -e $ryu/installed ]]; then
    say "installing Ryu in $ryu"
    local install=("$ryu/bin/pip" install --quiet --disable-pip-version-check)
    if ! { python -m venv "$ryu" && "${install[@]}" setuptools==67.6.1 wheel pbr &&
      "${install[@]}" --no-build-isolation ryu==4.34; } >&2; then
      say "Ryu cannot be installed, so its test is skipped"
      return
    fi
    echo "import site; site.addsitedir(r'''$(python -c "$packages")''')" \
      > "$("$ryu/bin/python" -c "$packages")/layercast.pth"
    touch "$ryu/installed"
  fi
  export LAYERCAST_RYU_PYTHON=$ryu/bin/python
}
