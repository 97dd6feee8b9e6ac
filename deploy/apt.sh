# Functions for the scripts in this folder, which source it. Debian or Ubuntu.

say() { echo "$(basename "$0" .sh): $*" >&2; }

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; return; fi
    command -v sudo >/dev/null || { say "this needs root or sudo: $*"; return 1; }
    sudo "$@"
}

update_lists() { as_root apt-get update -qq || say "apt-get update failed; trying the lists at hand"; }

# install_missing PACKAGE...
install_missing() {
    local missing=() package
    for package in "$@"; do
        dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    [ "$(id -u)" = 0 ] || { command -v sudo >/dev/null && sudo true; } ||
        { say "apt-get needs root or sudo to install: ${missing[*]}"; return 1; }
    say "installing with apt-get: ${missing[*]}"
    update_lists
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        "${missing[@]}" >/dev/null
}

# unpack FOLDER PACKAGE...: put the packages' files under FOLDER, and install nothing. Done once for a list.
unpack() {
    local folder=$1 archive
    shift
    [ "$(cat "$folder/unpacked" 2>/dev/null)" != "$*" ] || return 0
    say "unpacking into $folder: $*"
    update_lists
    rm -rf "$folder"
    mkdir -p "$folder/archives"
    (cd "$folder/archives" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$@")
    for archive in "$folder"/archives/*.deb; do dpkg --extract "$archive" "$folder"; done
    rm -r "$folder/archives"
    echo "$*" > "$folder/unpacked"
}

# bindings ROOT SCALARS [64-]: the folders of petsc4py and slepc4py, in the newest version of that build that
# has both. The two must be of one build: Debian keeps its real, complex and 64-bit ones side by side.
bindings() {
    local petsc slepc
    while read -r petsc; do
        slepc=$1$(sed 's/petsc/slepc/g' <<< "${petsc#"$1"}")
        if [ -d "$petsc/petsc4py" ] && [ -d "$slepc/slepc4py" ]; then
            printf '%s\n' "$petsc" "$slepc"
            return
        fi
    done < <(printf '%s\n' "$1/usr/lib/petscdir/petsc${3:-}"[0-9].*/*-"$2"/lib/python3/dist-packages | sort -rV)
    say "found no petsc4py with a slepc4py of the same build"
    return 1
}
