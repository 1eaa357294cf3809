# shellcheck shell=bash
# Builds the binaries that the scripts share. Each function leaves alone a
# variable that is already set, except to make its path absolute.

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

# export_binary VARIABLE
export_binary() {
	local path
	path=$(type -P "${!1}") || die "$1: ${!1} is not an executable"
	export "$1=$(realpath "$path")"
}

# go_binary VARIABLE NAME PACKAGE builds from the module in compat-tests/.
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

need_chainfire() {
	if [[ -z ${CHAINFIRE_BIN:-} ]]; then
		cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$target"
		CHAINFIRE_BIN=$target/release/chainfire
	fi
	export_binary CHAINFIRE_BIN
}

# The programs that the Go package compat-tests/programs starts.
need_programs() {
	if [[ -z ${PROGRAMS_DIR:-} ]]; then
		local pins=$root/compat-tests/programs/packages.txt prefix=$target/compat/programs
		if ! cmp -s "$pins" "$prefix/installed"; then
			command -v micromamba >/dev/null || die "micromamba is needed to install the programs from conda-forge"
			rm -rf "$prefix"
			micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge --file "$pins"
			cp "$pins" "$prefix/installed"
		fi
		PROGRAMS_DIR=$prefix/bin
	fi
	PROGRAMS_DIR=$(realpath "$PROGRAMS_DIR")
	export PROGRAMS_DIR
}
