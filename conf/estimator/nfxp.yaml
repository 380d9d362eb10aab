name: nfxp
