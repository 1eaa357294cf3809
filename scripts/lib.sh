# shellcheck shell=bash
# Builds or installs the binaries that the scripts share. If a function's variable is already set,
# the function only makes its path absolute.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=$(realpath -m "${CARGO_TARGET_DIR:-$root/target}")

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# Prints the comment at the top of the running script.
usage() {
	sed -n '2,/^[^#]/s/^# \?//p' "$0"
}

# export_binary VARIABLE exports the absolute path of the executable that VARIABLE names.
export_binary() {
	local path
	path=$(type -P "${!1}") || die "$1: ${!1} is not an executable"
	export "$1=$(realpath "$path")"
}

# go_binary VARIABLE NAME PACKAGE builds PACKAGE from the module in compat-tests/, and exports its
# path as VARIABLE.
go_binary() {
	if [[ -z ${!1:-} ]]; then
		command -v go >/dev/null || die "Go is needed to build $2"
		go build -C "$root/compat-tests" -o "$target/compat/$2" "$3"
		export "$1=$target/compat/$2"
	fi
	export_binary "$1"
}

need_etcd() {
	go_binary ETCD_BIN etcd go.etcd.io/etcd/server/v3
}

need_etcdctl() {
	go_binary ETCDCTL_BIN etcdctl go.etcd.io/etcd/etcdctl/v3
}

need_etcdutl() {
	go_binary ETCDUTL_BIN etcdutl go.etcd.io/etcd/etcdutl/v3
}

# Sets OLD_ETCDS to a folder that has etcd-3.4, etcd-3.5 and etcd-3.6 in it, each with the server
# and the tool that restores snapshots. etcd-3.4 is there only if Debian packages that release.
need_old_etcds() {
	if [[ -z ${OLD_ETCDS:-} ]]; then
		OLD_ETCDS=$target/compat
		local module
		for module in "$root"/compat-tests/releases/*; do
			go build -C "$module" -o "$OLD_ETCDS/etcd-${module##*/}/etcd" go.etcd.io/etcd/server/v3
			go build -C "$module" -o "$OLD_ETCDS/etcd-${module##*/}/etcdutl" go.etcd.io/etcd/etcdutl/v3
		done
		[[ -d $OLD_ETCDS/etcd-3.4 ]] || unpack_debian_etcd "$OLD_ETCDS/etcd-3.4"
	fi
	OLD_ETCDS=$(realpath "$OLD_ETCDS")
	export OLD_ETCDS
}

# unpack_debian_etcd FOLDER extracts Debian's etcd without installing it, since installing would
# start a service.
unpack_debian_etcd() (
	# A new machine has no lists of packages yet.
	apt-cache show etcd-server &>/dev/null || apt-get update -qq || true
	if ! apt-cache policy etcd-server 2>/dev/null | grep 'Candidate: 3\.4\.' >/dev/null; then
		echo "apt offers no etcd 3.4, so the tests that need it will be skipped" >&2
		return
	fi
	scratch=$(mktemp -d)
	trap 'rm -r "$scratch"' EXIT
	cd "$scratch" || exit
	apt-get download -qq etcd-server etcd-client
	for package in *.deb; do
		dpkg -x "$package" .
	done
	mv usr/bin "$1"
)

need_chainfire() {
	if [[ -z ${CHAINFIRE_BIN:-} ]]; then
		cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$target"
		CHAINFIRE_BIN=$target/release/chainfire
	fi
	export_binary CHAINFIRE_BIN
}

# install_from_conda PINS PREFIX installs the packages that the file PINS lists, unless the folder
# PREFIX already has exactly those.
install_from_conda() {
	cmp -s "$1" "$2/installed" && return
	command -v micromamba >/dev/null || die "micromamba is needed to install the packages in $1 from conda-forge"
	rm -rf "$2"
	micromamba create --yes --quiet --prefix "$2" --override-channels --channel conda-forge --file "$1"
	cp "$1" "$2/installed"
}

# Puts the pinned cargo-deny and just on the PATH.
need_ci_tools() {
	install_from_conda "$root/.ci/tools.txt" "$target/ci-tools"
	PATH=$target/ci-tools/bin:$PATH
}

# Sets PROGRAMS_DIR to the folder of the programs that the Go package compat-tests/programs starts.
need_programs() {
	if [[ -z ${PROGRAMS_DIR:-} ]]; then
		install_from_conda "$root/compat-tests/programs/packages.txt" "$target/compat/programs"
		PROGRAMS_DIR=$target/compat/programs/bin
	fi
	PROGRAMS_DIR=$(realpath "$PROGRAMS_DIR")
	export PROGRAMS_DIR
}
