# Generated from xml/thyperairi.xml by tasks/generate.py. Do not edit.
# fmt: off
# ruff: noqa: B006
"""The task as a Python function."""

from typing import Any

from casa_hyperairi.task.call.entry import call


def thyperairi(
    vis: Any = '',
    selectdata: bool = True,
    field: Any = '',
    spw: Any = '',
    timerange: Any = '',
    uvrange: Any = '',
    antenna: Any = '',
    scan: Any = '',
    observation: Any = '',
    intent: Any = '',
    datacolumn: str = 'corrected',
    imagename: Any = '',
    imsize: Any = [100],
    cell: Any = [],
    phasecenter: Any = '',
    stokes: str = 'I',
    projection: str = 'SIN',
    startmodel: Any = '',
    specmode: str = 'mvc',
    reffreq: Any = '',
    nchan: int = -1,
    start: Any = '',
    width: Any = '',
    outframe: str = 'LSRK',
    veltype: str = 'radio',
    restfreq: Any = [],
    interpolation: str = 'linear',
    perchanweightdensity: bool = True,
    gridder: str = 'wgridder',
    facets: int = 1,
    psfphasecenter: Any = '',
    wprojplanes: int = 1,
    vptable: str = '',
    mosweight: bool = True,
    aterm: bool = True,
    psterm: bool = False,
    wbawp: bool = True,
    conjbeams: bool = False,
    cfcache: str = '',
    usepointing: bool = False,
    computepastep: float = 360.0,
    rotatepastep: float = 360.0,
    pointingoffsetsigdev: Any = [],
    pblimit: float = 0.2,
    normtype: str = 'flatnoise',
    deconvolver: str = 'hyperairi',
    scales: Any = [],
    nterms: int = 2,
    smallscalebias: float = 0.0,
    fusedthreshold: float = 0.0,
    largestscale: int = -1,
    restoration: bool = True,
    restoringbeam: Any = [],
    pbcor: bool = False,
    outlierfile: str = '',
    weighting: str = 'natural',
    robust: float = 0.5,
    noise: Any = '1.0Jy',
    npixels: int = 0,
    uvtaper: Any = [''],
    niter: int = -1,
    gain: float = 0.1,
    threshold: Any = 0.0,
    nsigma: float = 0.0,
    cycleniter: int = -1,
    cyclefactor: float = 1.0,
    minpsffraction: float = 0.05,
    maxpsffraction: float = 0.8,
    interactive: bool = False,
    nmajor: int = -1,
    fullsummary: bool = False,
    usemask: str = 'user',
    mask: Any = '',
    pbmask: float = 0.0,
    sidelobethreshold: float = 3.0,
    noisethreshold: float = 5.0,
    lownoisethreshold: float = 1.5,
    negativethreshold: float = 0.0,
    smoothfactor: float = 1.0,
    minbeamfrac: float = 0.3,
    cutthreshold: float = 0.01,
    growiterations: int = 75,
    dogrowprune: bool = True,
    minpercentchange: float = -1.0,
    verbose: bool = False,
    fastnoise: bool = True,
    restart: bool = True,
    savemodel: str = 'none',
    calcres: bool = True,
    calcpsf: bool = True,
    psfcutoff: float = 0.35,
    parallel: bool = False,
    superresolution: float = 1.5,
    noisescale: float = 1.0,
    alpha: Any = '',
    fixalpha: bool = False,
    shelf: str = '',
    accelerate: bool = True,
    tolerance: float = -1.0,
    facetsize: int = 0,
    device: str = 'auto',
    nthreads: int = 0,
    seed: int = 0,
    nrealizations: int = 0,
    report: bool = False,
    signed: Any = 'auto',
    baddata: str = 'drop',
    selfcal: str = 'none',
    solint: Any = 'auto',
    refant: Any = '',
    sdimage: str = '',
    sdpsf: str = '',
    sdgain: float = 1.0,
    sdfactor: Any = 'auto',
    without: Any = '',
    averaging: bool = True,
    memory: Any = '',
) -> dict[str, Any]:
    """Wideband image reconstruction with a learned prior.

    Reconstructs an image cube and its spectral index from visibilities, with HyperAIRI (Tang,
    Dabbech, Jackson and Wiaux). It takes tclean's parameters and writes tclean's products. The
    result of the method is IMAGENAME.model.

    Parameters
    ----------
    vis = ''
        Name of input visibility file(s). A MeasurementSet, or a list of them. They are opened
        read-only unless savemodel is set.
    selectdata = True
        Enable data selection parameters. Shows them in inp. As in tclean, a selection that is
        given applies either way. Each is in CASA's syntax, and with several MSs may be a list
        with one entry for each.
    field = ''
        Field(s) to select, such as '0~2' or '3C286'.
    spw = ''
        Spectral windows and channels to select, such as '0,2:5~60'.
    timerange = ''
        Range of time to select, such as '09:14:0~09:54:0'.
    uvrange = ''
        Range of baseline length to select, such as '0~1000klambda'.
    antenna = ''
        Antennas and baselines to select, such as '5&6' or '!ea05'.
    scan = ''
        Scans to select, such as '1~5'.
    observation = ''
        Observation IDs to select, such as '0~2'.
    intent = ''
        Scan intents to select, such as '*TARGET*'.
    datacolumn = 'corrected'
        Data column to image (data, corrected). 'corrected' falls back to 'data' in an MS that
        has no CORRECTED_DATA. 'CORRECTED_DATA' and 'observed' name them too.
    imagename = ''
        Pre-name of output images. Each product is this name with a suffix, such as .model or
        .alpha.
    imsize = [100]
        Number of pixels. One number, or [nx, ny]. Any size works.
    cell = []
        Cell size (empty: from the longest baseline). One size or two, such as '0.3arcsec'.
        Numbers are arcseconds. Left empty, it follows from the longest baseline and
        superresolution.
    phasecenter = ''
        Phase center of the image. A field number or a direction, such as 'J2000 19h30m00
        -40d00m00'. Left empty, it is the centre of the first selected field.
    stokes = 'I'
        Stokes plane to make. The planes of the Stokes axis. A flag on one correlation flags
        them all, but 'pseudoI' takes either parallel hand. Stokes I guides Q, U and V when it
        is imaged with them. Options: 'I', 'pseudoI', 'RR', 'LL', 'XX', 'YY', 'Q', 'U', 'V',
        'IV', 'QU', 'IQ', 'UV', 'IQUV', 'RRLL', 'XXYY'.
    projection = 'SIN'
        Coordinate projection. Only the orthographic projection is built.
    startmodel = ''
        Name of starting model image. A CASA or FITS image to start from, regridded if need be,
        or a list of Taylor terms [tt0, tt1, ...].
    specmode = 'mvc'
        Spectral definition mode (mvc, mfs, cube, cubedata, cubesource). 'mvc' splits the
        selected band into nchan planes of a smooth spectrum. 'mfs' (or 'cont') makes one plane.
        'cube', 'cubedata' and 'cubesource' are tclean's.
    reffreq = ''
        Reference frequency. The frequency of the .tt0 and .alpha products, such as '1.4GHz'.
        Left empty, it is the middle of the band.
    nchan = -1
        Number of channels in the output image. -1 chooses for specmode='mvc', and takes every
        channel for cubes. A cube may have up to 200,000.
    start = ''
        First channel. A channel number, a frequency or a velocity, such as 3, '1.1GHz' or
        '15km/s'.
    width = ''
        Channel width. In channels, frequency or velocity, such as 2, '0.1MHz' or '10km/s'.
    outframe = 'LSRK'
        Spectral reference frame of the image. The frame of the image's frequencies, and of
        start and width.
    veltype = 'radio'
        Velocity type. The velocity convention of start and width, such as 'radio' or 'optical'.
    restfreq = []
        Rest frequency. Such as '1.420405GHz'. Left empty, it comes from the MS.
    interpolation = 'linear'
        Spectral interpolation. How data channels are resampled onto a cube's channels. Options:
        'nearest', 'linear'.
    perchanweightdensity = True
        Compute the weight density for each channel. False uses one density for the whole band
        in uniform and Briggs weighting.
    gridder = 'wgridder'
        Gridding options (wgridder, standard, mosaic). 'wgridder' corrects the w-term exactly;
        'wproject', 'wprojectft' and 'widefield' mean the same. 'standard' (or 'ft', 'gridft')
        ignores w. 'mosaic' fits one model to all pointings, each through its own primary beam
        and with w. 'awproject' and its kin run as 'mosaic', with a warning. Options:
        'wgridder', 'wproject', 'wprojectft', 'widefield', 'standard', 'ft', 'gridft', 'mosaic',
        'ftmosaic', 'mosaicft', 'awproject', 'awprojectft', 'awp2', 'awphpg'.
    facets = 1
        Number of facets on a side. Accepted, with no effect: the w-gridder needs no facets.
    psfphasecenter = ''
        Direction of the PSF in a mosaic. Accepted, with no effect: the PSF is that of the
        image's centre, or of a mosaic's deepest point if the centre was not observed.
    wprojplanes = 1
        Number of w-planes. Accepted, with no effect: the w-gridder chooses its own planes.
    vptable = ''
        Name of voltage pattern table. A table saved by the vpmanager tool, to replace the
        telescope's primary beam. The pattern must be circular. In a mosaic with several sizes
        of dish it is that of the largest.
    mosweight = True
        Weight each field of a mosaic apart. In a mosaic, each field has its own density for
        uniform and Briggs weights. As in tclean, only gridder='mosaic' and 'awp2' honour it.
    aterm = True
        Use aperture illumination functions. Only concerns A-projection: accepted, with no
        effect.
    psterm = False
        Use a prolate spheroidal in A-projection. Only concerns A-projection: accepted, with no
        effect.
    wbawp = True
        Use wideband A-terms. Only concerns A-projection: accepted, with no effect.
    conjbeams = False
        Use conjugate beams. Only concerns A-projection: accepted, with no effect.
    cfcache = ''
        Convolution function cache. Only concerns A-projection: accepted, with no effect.
    usepointing = False
        Use the POINTING table. In a mosaic, beams are centred where the POINTING table says,
        and not on the fields.
    computepastep = 360.0
        Parallactic angle step for computing A-terms. Only concerns A-projection: accepted, with
        no effect.
    rotatepastep = 360.0
        Parallactic angle step for rotating A-terms. Only concerns A-projection: accepted, with
        no effect.
    pointingoffsetsigdev = []
        Pointing offset thresholds. Only concerns A-projection: accepted, with no effect.
    pblimit = 0.2
        Primary beam level below which images are masked. A negative value leaves .image and
        .residual unmasked; its size still limits the corrected products. A mosaic has no model
        where its .pb is below that size.
    normtype = 'flatnoise'
        Normalization type. A mosaic's .model, .image and .residual hold the true sky times .pb
        under 'flatnoise', the sky alone under 'flatsky', and the sky times the square of .pb
        under 'pbsquare'.
    deconvolver = 'hyperairi'
        Algorithm (hyperairi, hyperusara, airi, usara). 'hyperairi' has a learned prior across
        channels and 'hyperusara' a joint sparsity prior. 'airi' and 'usara' treat each channel
        alone. The name of a CLEAN algorithm means 'hyperairi', with a warning. Options:
        'hyperairi', 'hyperusara', 'airi', 'usara', 'hogbom', 'clark', 'clarkstokes',
        'clark_exp', 'clarkstokes_exp', 'multiscale', 'mtmfs', 'mem', 'asp'.
    scales = []
        Scale sizes of multi-scale CLEAN. Only concerns CLEAN: accepted, with no effect.
    nterms = 2
        Number of Taylor terms of mtmfs. With deconvolver='mtmfs', the number of terms in the
        Taylor products.
    smallscalebias = 0.0
        Bias of multi-scale CLEAN. Only concerns CLEAN: accepted, with no effect.
    fusedthreshold = 0.0
        Threshold for Hogbom CLEAN within Asp. Only concerns CLEAN: accepted, with no effect.
    largestscale = -1
        Largest scale of Asp. Only concerns CLEAN: accepted, with no effect.
    restoration = True
        Make the restored image. False leaves out .image and the products made from it.
    restoringbeam = []
        Restoring beam (empty: the main lobe of the PSF). 'common' for the smallest beam that
        encloses every plane's, one width such as '10arcsec', or [major, minor, angle].
    pbcor = False
        Correct for the primary beam. Adds .image.pbcor, .image.tt0.pbcor and .alpha.pbcor.
    outlierfile = ''
        Name of outlier-field image definitions. tclean's text file of further images to make,
        each with its own imagename, imsize and phasecenter. Each is deconvolved against the
        data less the models of the others.
    weighting = 'natural'
        Weighting scheme (natural, uniform, briggs, ...). The imaging weights, as in tclean.
        Options: 'natural', 'uniform', 'superuniform', 'briggs', 'briggsabs', 'briggsbwtaper',
        'radial'.
    robust = 0.5
        Robustness parameter. From -2 (uniform) to 2 (natural).
    noise = '1.0Jy'
        Noise parameter of briggsabs weighting. It sets the weights only. See noisescale for the
        depth of the reconstruction.
    npixels = 0
        Number of pixels that set the uv-cell size. Half the side of the box over which the
        weight density is summed. At most 32768.
    uvtaper = ['']
        Taper on outer baselines. A Gaussian, as [major, minor, angle] on the sky or in
        wavelengths, such as ['5arcsec'] or ['10klambda'].
    niter = -1
        Maximum number of iterations (-1: to convergence). An iteration updates every pixel, so
        a few hundred are enough. 0 makes the dirty image and PSF only. The count includes the
        iterations of a resumed run.
    gain = 0.1
        Loop gain. Only concerns CLEAN: accepted, with no effect.
    threshold = 0.0
        Stopping threshold. Stop when every plane's peak residual is below this, such as '1mJy'.
        Numbers are Jy.
    nsigma = 0.0
        Stopping threshold in units of the rms. Stop when every plane's peak residual is below
        this many times its robust rms.
    cycleniter = -1
        Iterations in a minor cycle. Only concerns CLEAN: accepted, with no effect.
    cyclefactor = 1.0
        Depth of a minor cycle. Only concerns CLEAN: accepted, with no effect.
    minpsffraction = 0.05
        Greatest depth of a minor cycle. Only concerns CLEAN: accepted, with no effect.
    maxpsffraction = 0.8
        Least depth of a minor cycle. Only concerns CLEAN: accepted, with no effect.
    interactive = False
        Draw masks at run time. True gets a warning, and the run goes on without a viewer.
    nmajor = -1
        Maximum number of major cycles (-1: at most 60). A major cycle corrects the residual
        through the visibilities.
    fullsummary = False
        Return the convergence history. Adds 'history', one entry an iteration, to the returned
        dictionary.
    usemask = 'user'
        Type of mask (user, pb, auto-multithresh). 'user' takes mask and pbmask, and 'pb' takes
        pbmask alone. So does 'auto-multithresh', and .mask then outlines the emission that was
        found.
    mask = ''
        Image name(s), region file(s) or region string(s). The model lies inside the union of
        these, but for the faint wings of a point between pixels. Images count where they are
        not zero; regions are CRTF.
    pbmask = 0.0
        Primary beam mask. The model is zero where the primary beam is below this level. Under
        usemask='pb' it is at least the size of pblimit, as in tclean.
    sidelobethreshold = 3.0
        Sidelobe threshold in auto-masking. The outline stays above this many times the
        sidelobes of the peak residual.
    noisethreshold = 5.0
        Noise threshold in auto-masking. Peaks above this many times the robust rms are
        outlined.
    lownoisethreshold = 1.5
        Low noise threshold in auto-masking. The outline of a peak grows down to this many times
        the robust rms.
    negativethreshold = 0.0
        Negative threshold in auto-masking. Above 0, troughs this many times the robust rms deep
        are outlined too.
    smoothfactor = 1.0
        Smoothing in auto-masking. The outline is smoothed with this many times the beam.
    minbeamfrac = 0.3
        Smallest region in auto-masking. Peaks that cover less than this share of the beam are
        left out.
    cutthreshold = 0.01
        Cut after smoothing in auto-masking. The smoothed outline is cut at this share of its
        peak.
    growiterations = 75
        Growth steps in auto-masking. The outline of a peak grows by this many pixels at most.
    dogrowprune = True
        Pruning after growth in auto-masking. Only concerns CLEAN: accepted, with no effect.
    minpercentchange = -1.0
        Least change in auto-masking. Only concerns CLEAN: accepted, with no effect.
    verbose = False
        More messages in auto-masking. Only concerns CLEAN: accepted, with no effect.
    fastnoise = True
        Fast noise estimate in auto-masking. Only concerns CLEAN: accepted, with no effect.
    restart = True
        True: go on from an earlier run. False: increment imagename. True resumes the checkpoint
        of a run with the same data and settings, and otherwise replaces the products. False
        leaves them, and writes to IMAGENAME_2, IMAGENAME_3 and so on.
    savemodel = 'none'
        Save model visibilities (none, modelcolumn). 'modelcolumn' writes MODEL_DATA, for self-
        calibration. Options: 'none', 'modelcolumn'.
    calcres = True
        Calculate the initial residual image. False goes on from the .model and .residual on
        disk.
    calcpsf = True
        Calculate the PSF. False goes on from the .psf and .sumwt on disk.
    psfcutoff = 0.35
        Level above which the PSF is fitted. The restoring beam is fitted to the main lobe above
        this level.
    parallel = False
        Spread the planes over MPI ranks. Needs mpiexec or mpicasa. Without either, the run is
        serial.
    superresolution = 1.5
        Fineness of an automatic cell. An empty cell becomes 1 / (2 x superresolution x the
        longest baseline in wavelengths).
    noisescale = 1.0
        Factor on the noise level of the prior. Above 1 gives a smoother model; below 1, a
        deeper one with more risk of false features.
    alpha = ''
        Spectral index to start from: a number, an image or 'dirty'. S is proportional to
        nu**alpha. 'dirty' fits it to the dirty cube. Left empty, the algorithm chooses.
    fixalpha = False
        Keep alpha as given. True ties the planes together with alpha throughout, where False
        refits it as the model grows.
    shelf = ''
        Denoiser shelf (empty: the built-in one). A shelf made by casa-hyperairi train, or a CSV
        of noise levels and ONNX files. 'nonexpansive' is a built-in denoiser under which the
        iteration with accelerate=False is sure to converge; its images are less sharp.
    accelerate = True
        Use momentum and annealing. False is the paper's plain iteration, which takes many more
        steps.
    tolerance = -1.0
        Relative change that counts as converged (-1: automatic). 0 runs until another stop is
        reached.
    facetsize = 0
        Side of a denoiser facet in pixels (0: automatic). Smaller facets use less memory and
        give the same image.
    device = 'auto'
        Where the denoiser runs (auto, cpu, cuda). 'auto' takes a GPU if one works, and the CPU
        otherwise. The ranks of a host take its GPUs in turn. 'cuda:1' names one GPU.
    nthreads = 0
        Threads for each process (0: its share of the cores). Gridding, FFTs and the prior all
        use them. At most 2048.
    seed = 0
        Seed of the random flips and turns. The same seed gives the same model.
    nrealizations = 0
        Draws for .sharp and error bars (0: none). So many skies like the model are observed and
        imaged again, which gives .sharp, .sharp.error, .model.error and the errors of measure.
        16 is a fair number, 2 the least and 1000 the most.
    report = False
        Write IMAGENAME.report.html. One self-contained page of pictures, diagnostics and
        parameters.
    signed = 'auto'
        Whether the sky may be negative ('auto', True, False). 'auto' lets Stokes I be negative
        only where the data clearly demand it, as absorption does. True treats both signs alike,
        and False allows no negative pixel. Q, U and V are always signed.
    baddata = 'drop'
        Data that no sky can explain ('drop', 'keep'). 'drop' leaves out wild samples and bad
        antennas, baselines, scans and channels, and warns. 'keep' only warns. The
        MeasurementSet is not changed.
    selfcal = 'none'
        Self-calibration ('none', 'auto', 'p', 'ap'). Solves antenna gains with the sky, and
        writes them as calibration tables. 'p' solves phases. 'auto' and 'ap' go on to
        amplitudes. A step is kept only if hidden baselines support it. The MeasurementSet is
        not changed.
    solint = 'auto'
        Solution interval ('auto', 'int', 'inf', '60s'). 'auto' makes the gains smooth in time,
        over as long as each antenna's signal needs. The others are gaincal's, and never reach
        across a scan.
    refant = ''
        Reference antenna name(s). The antenna whose phase is zero in the tables, or a list such
        as 'ea05,ea21', of which the first with data is taken. It does not change the image.
        Left empty, phases are about the array's mean.
    sdimage = ''
        A single dish's map, to be fitted with the visibilities. A CASA or FITS image in Jy/beam
        or K, on any pixels and channels, with its beam in the header.
    sdpsf = ''
        An image of the dish's beam. Left empty, the beam is the Gaussian in the header of
        sdimage.
    sdgain = 1.0
        Weight of the dish. A factor on the weight that the map's measured noise gives it.
    sdfactor = 'auto'
        Factor on the dish's flux ('auto' or a number). As feather's. 'auto' fits it where dish
        and array measure the same spacings, and is 1 if they overlap too little.
    without = ''
        Safeguards to leave out, by name. For finding out what a safeguard does to an image. The
        summary lists those that acted.
    averaging = True
        Average channels as far as the image allows. Planes of a million visibilities or more
        are averaged in frequency as they are read, within the gridder's accuracy. False keeps
        every channel, which takes much longer.
    memory = ''
        Memory for each process, such as '8GB'. A job whose images need more is refused, and
        visibilities that do not fit wait in a scratch file. A number is in GB. Left empty, the
        images may take what the host has free, and the visibilities 0.3 GB.

    Example
    -------
    thyperairi(vis='target.ms', imagename='target', imsize=512, cell='0.3arcsec',
               nchan=8, weighting='briggs', robust=0.0)
    """
    return call(dict(locals()))
