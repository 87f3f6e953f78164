#!/usr/bin/env bash
# Uploads a folder to a pool, verifies what was stored, and reports. See docs/archiving.md.
set -euo pipefail

usage() {
    cat >&2 <<'END'
usage: archive.sh FOLDER ecstore://POOL/PATH [SYNC OPTION...]       file by file
       archive.sh FOLDER ecstore://POOL/NAME.tar [TAR OPTION...]    as one tar file
Exits with 0 if it is stored and verified, 3 if it is but needs repair, and 1 if it is not.
END
    exit 2
}

[[ $# -ge 2 && $2 == ecstore://?* ]] || usage
folder=$1 url=$2
shift 2
[[ $folder == /* ]] || folder=./$folder
partial='' status=0

fail() {
    echo "FAILED: $url: $1" >&2
    exit 1
}

# shellcheck disable=SC2317 # the trap calls it
clean_up() {
    if [[ -n $partial ]] && ! ecstore rm "$partial" 2>/dev/null; then
        echo "if $partial exists, remove it: it is not a whole archive" >&2
    fi
}
trap clean_up EXIT

read_back() {
    ecstore scrub "$1" --deep || status=$?
    [[ $status == 0 || $status == 3 ]] || fail "what was stored cannot be read back"
}

archive_files() {
    local differences
    ecstore sync "$folder" "$url" "$@" || fail "some files were not stored"
    read_back "$url"
    differences=$(ecstore sync "$folder" "$url" "$@" --checksum --dry-run 2>&1) ||
        fail "it could not be compared with $folder: $differences"
    [[ $differences != *'has no files to sync'* ]] || fail "every file in $folder is excluded"
    grep -q '^Dry run: 0 files copied (0 B), 0 updated, 0 deleted' <<<"$differences" ||
        fail "it differs from $folder: $differences"
}

archive_tar() {
    local listing
    listing=$(ecstore ls "$url" 2>/dev/null) || true
    [[ $listing != *"$url"/* ]] || fail "it is a directory"
    # ecstore cannot tell the end of a whole tar from that of one which died. So the archive gets
    # its name, and replaces the one before it, only once tar is known to have succeeded.
    partial=$url.partial-$(date +%s)-$$
    tar -c -f - "$@" -C "$folder" . | ecstore cp - "$partial" || fail "tar or the upload failed"
    read_back "$partial"
    ecstore mv "$partial" "$url" || fail "it could not be given its name"
    partial=''
}

# An unmounted disk looks like an empty folder.
[[ -d $folder && -n $(find -H "$folder" -type f -print -quit) ]] || fail "$folder is missing or empty"
case $url in
ecstore://*/*.tar) archive_tar "$@" ;;
*) archive_files "$@" ;;
esac

if [[ $status == 3 ]]; then
    echo "DEGRADED: $url is stored and verified, but needs 'ecstore repair --deep'" >&2
else
    echo "OK: $url is stored and verified"
fi
exit "$status"
