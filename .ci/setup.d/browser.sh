# shellcheck shell=bash
# The browser in which tests/view drives the dashboard.
if ! command -v chromium >/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends \
        chromium fonts-dejavu-core >/dev/null
fi
