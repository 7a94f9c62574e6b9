# Publishes the binaries, the image and the charts of a tag. docs/contributing.md says what to set first.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  REGISTRY: ${{ vars.REGISTRY }}
  REGISTRY_USER: ${{ secrets.REGISTRY_USER || github.actor }}

jobs:
  version:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - name: Check the tag and the registry
        run: |
          fail() { echo "::error::$1" && exit 1; }
          version=${GITHUB_REF_NAME#v}
          [[ -n $REGISTRY ]] || fail "set the repository variable REGISTRY to HOST/ORGANISATION"
          grep -qxF "version = \"$version\"" Cargo.toml || fail "Cargo.toml has another version than the tag"
          for field in version appVersion; do
              grep -qxF "$field: $version" charts/gmu-operator/Chart.yaml || fail "the chart has another $field than the tag"
          done
          grep -qxF "version: $version" charts/gmu-cluster/Chart.yaml || fail "the cluster's chart has another version than the tag"

  test:
    needs: version
    uses: ./.github/workflows/test.yaml

  build:
    needs: test
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    permissions:
      contents: read
      packages: write
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v5
      - name: Build the image, and take the binaries from it
        run: |
          version=${GITHUB_REF_NAME#v}
          docker build --tag "$REGISTRY/gmu:$version-$ARCH" .
          docker run --rm "$REGISTRY/gmu:$version-$ARCH" --version
          docker cp "$(docker create "$REGISTRY/gmu:$version-$ARCH"):/usr/local/bin" bin
          cp LICENSE bin
          tar --create --gzip --file "gmu-$version-linux-$ARCH.tar.gz" --directory bin gmu gmu-operator LICENSE
      - name: Push the image
        env:
          REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN || github.token }}
        run: |
          docker login --username "$REGISTRY_USER" --password-stdin "${REGISTRY%%/*}" <<<"$REGISTRY_TOKEN"
          docker push "$REGISTRY/gmu:${GITHUB_REF_NAME#v}-$ARCH"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.arch }}
          path: gmu-*.tar.gz

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    steps:
      - uses: actions/checkout@v5
      - uses: azure/setup-helm@v4
      - uses: actions/download-artifact@v5
        with:
          path: dist
          merge-multiple: true
      - name: Publish one image for both processors, and the chart that names it
        env:
          REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN || github.token }}
        run: |
          image=$REGISTRY/gmu:${GITHUB_REF_NAME#v}
          docker login --username "$REGISTRY_USER" --password-stdin "${REGISTRY%%/*}" <<<"$REGISTRY_TOKEN"
          docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
          yq --inplace '.image.repository = strenv(REGISTRY) + "/gmu"' charts/gmu-operator/values.yaml
          helm package charts/gmu-operator charts/gmu-cluster --destination dist
          helm registry login --username "$REGISTRY_USER" --password-stdin "${REGISTRY%%/*}" <<<"$REGISTRY_TOKEN"
          for chart in dist/*.tgz; do helm push "$chart" "oci://$REGISTRY/charts"; done
      - name: Publish the release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          (cd dist && sha256sum -- gmu-* >SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" dist/* --verify-tag --notes "docs/guides/upgrades.md says what has changed, and how to upgrade."
