<?xml version="1.0" encoding="UTF-8"?>
<!-- The one source of the parameters. After a change, run: python tasks/generate.py -->
<casaxml xmlns="http://casa.nrao.edu/schema/psetTypes.html"
         xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"
         xsi:schemaLocation="http://casa.nrao.edu/schema/casa.xsd file:///opt/casa/code/xmlcasa/xml/casa.xsd">
<task type="function" name="thyperairi" category="imaging">
  <shortdescription>Wideband image reconstruction with a learned prior</shortdescription>
  <description>
    Reconstructs an image cube and its spectral index from visibilities, with
    HyperAIRI (Tang, Dabbech, Jackson and Wiaux). It takes tclean's parameters and writes tclean's
    products. The result of the method is IMAGENAME.model.
  </description>
  <input>
    <param name="vis" type="any" kind="ms" mustexist="true">
      <shortdescription>Name of input visibility file(s)</shortdescription>
      <description>
        A MeasurementSet, or a list of them. They are opened read-only unless savemodel is set.
      </description>
      <type>path</type><type>pathVec</type>
      <value type="string"/>
    </param>
    <param name="selectdata" type="bool">
      <shortdescription>Enable data selection parameters</shortdescription>
      <description>
        Shows them in inp. As in tclean, a selection that is given applies either way. Each is in
        CASA's syntax, and with several MSs may be a list with one entry for each.
      </description>
      <value type="bool">True</value>
    </param>
    <param name="field" type="any" subparam="true">
      <shortdescription>Field(s) to select</shortdescription>
      <description>
        Field(s) to select, such as '0~2' or '3C286'.
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="spw" type="any" subparam="true">
      <shortdescription>Spectral windows and channels to select</shortdescription>
      <description>
        Spectral windows and channels to select, such as '0,2:5~60'.
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="timerange" type="any" subparam="true">
      <shortdescription>Range of time to select</shortdescription>
      <description>
        Range of time to select, such as '09:14:0~09:54:0'.
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="uvrange" type="any" subparam="true">
      <shortdescription>Range of baseline length to select</shortdescription>
      <description>
        Range of baseline length to select, such as '0~1000klambda'.
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="antenna" type="any" subparam="true">
      <shortdescription>Antennas and baselines to select</shortdescription>
      <description>
        Antennas and baselines to select, such as '5&amp;6' or '!ea05'.
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="scan" type="any" subparam="true">
      <shortdescription>Scans to select</shortdescription>
      <description>
        Scans to select, such as '1~5'.
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="observation" type="any" subparam="true">
      <shortdescription>Observation IDs to select</shortdescription>
      <description>
        Observation IDs to select, such as '0~2'.
      </description>
      <type>int</type><type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="intent" type="any" subparam="true">
      <shortdescription>Scan intents to select</shortdescription>
      <description>
        Scan intents to select, such as '*TARGET*'.
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="datacolumn" type="string">
      <shortdescription>Data column to image (data, corrected)</shortdescription>
      <description>
        'corrected' falls back to 'data' in an MS that has no CORRECTED_DATA. 'CORRECTED_DATA' and
        'observed' name them too.
      </description>
      <value type="string">corrected</value>
    </param>
    <param name="imagename" type="any">
      <shortdescription>Pre-name of output images</shortdescription>
      <description>Each product is this name with a suffix, such as .model or .alpha.</description>
      <type>int</type><type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="imsize" type="any">
      <shortdescription>Number of pixels</shortdescription>
      <description>One number, or [nx, ny]. Any size works.</description>
      <type>int</type><type>intVec</type>
      <value type="intVec"><value>100</value></value>
    </param>
    <param name="cell" type="any">
      <shortdescription>Cell size (empty: from the longest baseline)</shortdescription>
      <description>
        One size or two, such as '0.3arcsec'. Numbers are arcseconds. Left empty, it follows from
        the longest baseline and superresolution.
      </description>
      <type>double</type><type>doubleVec</type><type>string</type><type>stringVec</type>
      <value type="stringVec"/>
    </param>
    <param name="phasecenter" type="any">
      <shortdescription>Phase center of the image</shortdescription>
      <description>
        A field number or a direction, such as 'J2000 19h30m00 -40d00m00'. Left empty, it is the
        centre of the first selected field.
      </description>
      <type>int</type><type>string</type>
      <value type="string"/>
    </param>
    <param name="stokes" type="string">
      <shortdescription>Stokes plane to make</shortdescription>
      <description>
        The planes of the Stokes axis. A flag on one correlation flags them all, but 'pseudoI' takes
        either parallel hand. Stokes I guides Q, U and V when it is imaged with them.
      </description>
      <value type="string">I</value>
      <allowed kind="enum">
        <value>I</value> <value>pseudoI</value> <value>RR</value> <value>LL</value>
        <value>XX</value> <value>YY</value> <value>Q</value> <value>U</value> <value>V</value>
        <value>IV</value> <value>QU</value> <value>IQ</value> <value>UV</value>
        <value>IQUV</value> <value>RRLL</value> <value>XXYY</value>
      </allowed>
    </param>
    <param name="projection" type="string" subparam="true">
      <shortdescription>Coordinate projection</shortdescription>
      <description>Only the orthographic projection is built.</description>
      <value type="string">SIN</value>
      <allowed kind="enum">
        <value>SIN</value>
      </allowed>
    </param>
    <param name="startmodel" type="any">
      <shortdescription>Name of starting model image</shortdescription>
      <description>
        A CASA or FITS image to start from, regridded if need be, or a list of Taylor terms [tt0,
        tt1, ...].
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="specmode" type="string">
      <shortdescription>Spectral definition mode (mvc, mfs, cube, cubedata, cubesource)</shortdescription>
      <description>
        'mvc' splits the selected band into nchan planes of a smooth spectrum. 'mfs' (or 'cont')
        makes one plane. 'cube', 'cubedata' and 'cubesource' are tclean's.
      </description>
      <value type="string">mvc</value>
      <allowed kind="enum">
        <value>mvc</value> <value>mfs</value> <value>cont</value> <value>cube</value>
        <value>cubedata</value> <value>cubesource</value>
      </allowed>
    </param>
    <param name="reffreq" type="any" subparam="true">
      <shortdescription>Reference frequency</shortdescription>
      <description>
        The frequency of the .tt0 and .alpha products, such as '1.4GHz'. Left empty, it is the
        middle of the band.
      </description>
      <any type="variant"/>
      <value type="string"/>
    </param>
    <param name="nchan" type="int" subparam="true">
      <shortdescription>Number of channels in the output image</shortdescription>
      <description>-1 chooses for specmode='mvc', and takes every channel for cubes. A cube may have up to 200,000.</description>
      <value type="int">-1</value>
    </param>
    <param name="start" type="any" subparam="true">
      <shortdescription>First channel</shortdescription>
      <description>
        A channel number, a frequency or a velocity, such as 3, '1.1GHz' or '15km/s'.
      </description>
      <any type="variant"/>
      <value type="string"/>
    </param>
    <param name="width" type="any" subparam="true">
      <shortdescription>Channel width</shortdescription>
      <description>
        In channels, frequency or velocity, such as 2, '0.1MHz' or '10km/s'.
      </description>
      <any type="variant"/>
      <value type="string"/>
    </param>
    <param name="outframe" type="string" subparam="true">
      <shortdescription>Spectral reference frame of the image</shortdescription>
      <description>The frame of the image's frequencies, and of start and width.</description>
      <value type="string">LSRK</value>
    </param>
    <param name="veltype" type="string" subparam="true">
      <shortdescription>Velocity type</shortdescription>
      <description>
        The velocity convention of start and width, such as 'radio' or 'optical'.
      </description>
      <value type="string">radio</value>
    </param>
    <param name="restfreq" type="any" subparam="true">
      <shortdescription>Rest frequency</shortdescription>
      <description>Such as '1.420405GHz'. Left empty, it comes from the MS.</description>
      <any type="variant"/>
      <value type="stringVec"/>
    </param>
    <param name="interpolation" type="string" subparam="true">
      <shortdescription>Spectral interpolation</shortdescription>
      <description>How data channels are resampled onto a cube's channels.</description>
      <value type="string">linear</value>
      <allowed kind="enum">
        <value>nearest</value> <value>linear</value>
      </allowed>
    </param>
    <param name="perchanweightdensity" type="bool" subparam="true">
      <shortdescription>Compute the weight density for each channel</shortdescription>
      <description>
        False uses one density for the whole band in uniform and Briggs weighting.
      </description>
      <value type="bool">True</value>
    </param>
    <param name="gridder" type="string">
      <shortdescription>Gridding options (wgridder, standard, mosaic)</shortdescription>
      <description>
        'wgridder' corrects the w-term exactly; 'wproject', 'wprojectft' and 'widefield' mean the
        same. 'standard' (or 'ft', 'gridft') ignores w. 'mosaic' fits one model to all pointings,
        each through its own primary beam and with w. 'awproject' and its kin run as 'mosaic', with
        a warning.
      </description>
      <value type="string">wgridder</value>
      <allowed kind="enum">
        <value>wgridder</value> <value>wproject</value> <value>wprojectft</value>
        <value>widefield</value> <value>standard</value> <value>ft</value> <value>gridft</value>
        <value>mosaic</value> <value>ftmosaic</value> <value>mosaicft</value>
        <value>awproject</value> <value>awprojectft</value> <value>awp2</value> <value>awphpg</value>
      </allowed>
    </param>
    <param name="facets" type="int" subparam="true">
      <shortdescription>Number of facets on a side</shortdescription>
      <description>Accepted, with no effect: the w-gridder needs no facets.</description>
      <value type="int">1</value>
    </param>
    <param name="psfphasecenter" type="any" subparam="true">
      <shortdescription>Direction of the PSF in a mosaic</shortdescription>
      <description>
        Accepted, with no effect: the PSF is that of the image's centre, or of a mosaic's deepest
        point if the centre was not observed.
      </description>
      <type>int</type><type>string</type>
      <value type="string"/>
    </param>
    <param name="wprojplanes" type="int" subparam="true">
      <shortdescription>Number of w-planes</shortdescription>
      <description>Accepted, with no effect: the w-gridder chooses its own planes.</description>
      <value type="int">1</value>
    </param>
    <param name="vptable" type="string" subparam="true">
      <shortdescription>Name of voltage pattern table</shortdescription>
      <description>A table saved by the vpmanager tool, to replace the telescope's primary beam. The pattern must be circular. In a mosaic with several sizes of dish it is that of the largest.</description>
      <value type="string"/>
    </param>
    <param name="mosweight" type="bool" subparam="true">
      <shortdescription>Weight each field of a mosaic apart</shortdescription>
      <description>In a mosaic, each field has its own density for uniform and Briggs weights. As in tclean, only gridder='mosaic' and 'awp2' honour it.</description>
      <value type="bool">True</value>
    </param>
    <param name="aterm" type="bool" subparam="true">
      <shortdescription>Use aperture illumination functions</shortdescription>
      <description>
        Only concerns A-projection: accepted, with no effect.
      </description>
      <value type="bool">True</value>
    </param>
    <param name="psterm" type="bool" subparam="true">
      <shortdescription>Use a prolate spheroidal in A-projection</shortdescription>
      <description>
        Only concerns A-projection: accepted, with no effect.
      </description>
      <value type="bool">False</value>
    </param>
    <param name="wbawp" type="bool" subparam="true">
      <shortdescription>Use wideband A-terms</shortdescription>
      <description>
        Only concerns A-projection: accepted, with no effect.
      </description>
      <value type="bool">True</value>
    </param>
    <param name="conjbeams" type="bool" subparam="true">
      <shortdescription>Use conjugate beams</shortdescription>
      <description>
        Only concerns A-projection: accepted, with no effect.
      </description>
      <value type="bool">False</value>
    </param>
    <param name="cfcache" type="string" subparam="true">
      <shortdescription>Convolution function cache</shortdescription>
      <description>
        Only concerns A-projection: accepted, with no effect.
      </description>
      <value type="string"/>
    </param>
    <param name="usepointing" type="bool" subparam="true">
      <shortdescription>Use the POINTING table</shortdescription>
      <description>
        In a mosaic, beams are centred where the POINTING table says, and not on the fields.
      </description>
      <value type="bool">False</value>
    </param>
    <param name="computepastep" type="double" subparam="true">
      <shortdescription>Parallactic angle step for computing A-terms</shortdescription>
      <description>
        Only concerns A-projection: accepted, with no effect.
      </description>
      <value type="double">360.0</value>
    </param>
    <param name="rotatepastep" type="double" subparam="true">
      <shortdescription>Parallactic angle step for rotating A-terms</shortdescription>
      <description>
        Only concerns A-projection: accepted, with no effect.
      </description>
      <value type="double">360.0</value>
    </param>
    <param name="pointingoffsetsigdev" type="doubleVec" subparam="true">
      <shortdescription>Pointing offset thresholds</shortdescription>
      <description>
        Only concerns A-projection: accepted, with no effect.
      </description>
      <value type="doubleVec"/>
    </param>
    <param name="pblimit" type="double">
      <shortdescription>Primary beam level below which images are masked</shortdescription>
      <description>
        A negative value leaves .image and .residual unmasked; its size still limits the corrected
        products. A mosaic has no model where its .pb is below that size.
      </description>
      <value type="double">0.2</value>
    </param>
    <param name="normtype" type="string" subparam="true">
      <shortdescription>Normalization type</shortdescription>
      <description>
        A mosaic's .model, .image and .residual hold the true sky times .pb under 'flatnoise', the
        sky alone under 'flatsky', and the sky times the square of .pb under 'pbsquare'.
      </description>
      <value type="string">flatnoise</value>
      <allowed kind="enum">
        <value>flatnoise</value> <value>flatsky</value> <value>pbsquare</value>
      </allowed>
    </param>
    <param name="deconvolver" type="string">
      <shortdescription>Algorithm (hyperairi, hyperusara, airi, usara)</shortdescription>
      <description>
        'hyperairi' has a learned prior across channels and 'hyperusara' a joint sparsity prior.
        'airi' and 'usara' treat each channel alone. The name of a CLEAN algorithm means
        'hyperairi', with a warning.
      </description>
      <value type="string">hyperairi</value>
      <allowed kind="enum">
        <value>hyperairi</value> <value>hyperusara</value> <value>airi</value> <value>usara</value>
        <value>hogbom</value> <value>clark</value> <value>clarkstokes</value>
        <value>clark_exp</value> <value>clarkstokes_exp</value> <value>multiscale</value>
        <value>mtmfs</value> <value>mem</value> <value>asp</value>
      </allowed>
    </param>
    <param name="scales" type="doubleVec" subparam="true">
      <shortdescription>Scale sizes of multi-scale CLEAN</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="doubleVec"/>
    </param>
    <param name="nterms" type="int" subparam="true">
      <shortdescription>Number of Taylor terms of mtmfs</shortdescription>
      <description>With deconvolver='mtmfs', the number of terms in the Taylor products.</description>
      <value type="int">2</value>
    </param>
    <param name="smallscalebias" type="double" subparam="true">
      <shortdescription>Bias of multi-scale CLEAN</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="double">0.0</value>
    </param>
    <param name="fusedthreshold" type="double" subparam="true">
      <shortdescription>Threshold for Hogbom CLEAN within Asp</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="double">0.0</value>
    </param>
    <param name="largestscale" type="int" subparam="true">
      <shortdescription>Largest scale of Asp</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="int">-1</value>
    </param>
    <param name="restoration" type="bool">
      <shortdescription>Make the restored image</shortdescription>
      <description>False leaves out .image and the products made from it.</description>
      <value type="bool">True</value>
    </param>
    <param name="restoringbeam" type="any" subparam="true">
      <shortdescription>Restoring beam (empty: the main lobe of the PSF)</shortdescription>
      <description>
        'common' for the smallest beam that encloses every plane's, one width such as '10arcsec', or
        [major, minor, angle].
      </description>
      <type>string</type><type>stringVec</type>
      <value type="stringVec"/>
    </param>
    <param name="pbcor" type="bool" subparam="true">
      <shortdescription>Correct for the primary beam</shortdescription>
      <description>Adds .image.pbcor, .image.tt0.pbcor and .alpha.pbcor.</description>
      <value type="bool">False</value>
    </param>
    <param name="outlierfile" type="string">
      <shortdescription>Name of outlier-field image definitions</shortdescription>
      <description>tclean's text file of further images to make, each with its own imagename, imsize and phasecenter. Each is deconvolved against the data less the models of the others.</description>
      <value type="string"/>
    </param>
    <param name="weighting" type="string">
      <shortdescription>Weighting scheme (natural, uniform, briggs, ...)</shortdescription>
      <description>The imaging weights, as in tclean.</description>
      <value type="string">natural</value>
      <allowed kind="enum">
        <value>natural</value> <value>uniform</value> <value>superuniform</value>
        <value>briggs</value> <value>briggsabs</value> <value>briggsbwtaper</value>
        <value>radial</value>
      </allowed>
    </param>
    <param name="robust" type="double" subparam="true">
      <shortdescription>Robustness parameter</shortdescription>
      <description>From -2 (uniform) to 2 (natural).</description>
      <value type="double">0.5</value>
      <allowed kind="range"><value range="min">-2.0</value><value range="max">2.0</value></allowed>
    </param>
    <param name="noise" type="any" subparam="true">
      <shortdescription>Noise parameter of briggsabs weighting</shortdescription>
      <description>
        It sets the weights only. See noisescale for the depth of the reconstruction.
      </description>
      <any type="variant"/>
      <value type="string">1.0Jy</value>
    </param>
    <param name="npixels" type="int" subparam="true">
      <shortdescription>Number of pixels that set the uv-cell size</shortdescription>
      <description>Half the side of the box over which the weight density is summed. At most 32768.</description>
      <value type="int">0</value>
      <allowed kind="range"><value range="min">0</value><value range="max">32768</value></allowed>
    </param>
    <param name="uvtaper" type="stringVec" subparam="true">
      <shortdescription>Taper on outer baselines</shortdescription>
      <description>
        A Gaussian, as [major, minor, angle] on the sky or in wavelengths, such as ['5arcsec'] or
        ['10klambda'].
      </description>
      <value type="stringVec"><value/></value>
    </param>
    <param name="niter" type="int">
      <shortdescription>Maximum number of iterations (-1: to convergence)</shortdescription>
      <description>
        An iteration updates every pixel, so a few hundred are enough. 0 makes the dirty image and
        PSF only. The count includes the iterations of a resumed run.
      </description>
      <value type="int">-1</value>
      <allowed kind="range"><value range="min">-1</value></allowed>
    </param>
    <param name="gain" type="double" subparam="true">
      <shortdescription>Loop gain</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="double">0.1</value>
    </param>
    <param name="threshold" type="any" subparam="true">
      <shortdescription>Stopping threshold</shortdescription>
      <description>
        Stop when every plane's peak residual is below this, such as '1mJy'. Numbers are Jy.
      </description>
      <any type="variant"/>
      <value type="double">0.0</value>
    </param>
    <param name="nsigma" type="double" subparam="true">
      <shortdescription>Stopping threshold in units of the rms</shortdescription>
      <description>
        Stop when every plane's peak residual is below this many times its robust rms.
      </description>
      <value type="double">0.0</value>
      <allowed kind="range"><value range="min">0.0</value></allowed>
    </param>
    <param name="cycleniter" type="int" subparam="true">
      <shortdescription>Iterations in a minor cycle</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="int">-1</value>
    </param>
    <param name="cyclefactor" type="double" subparam="true">
      <shortdescription>Depth of a minor cycle</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="double">1.0</value>
    </param>
    <param name="minpsffraction" type="double" subparam="true">
      <shortdescription>Greatest depth of a minor cycle</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="double">0.05</value>
    </param>
    <param name="maxpsffraction" type="double" subparam="true">
      <shortdescription>Least depth of a minor cycle</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="double">0.8</value>
    </param>
    <param name="interactive" type="bool" subparam="true">
      <shortdescription>Draw masks at run time</shortdescription>
      <description>True gets a warning, and the run goes on without a viewer.</description>
      <value type="bool">False</value>
    </param>
    <param name="nmajor" type="int" subparam="true">
      <shortdescription>Maximum number of major cycles (-1: at most 60)</shortdescription>
      <description>A major cycle corrects the residual through the visibilities.</description>
      <value type="int">-1</value>
      <allowed kind="range"><value range="min">-1</value></allowed>
    </param>
    <param name="fullsummary" type="bool">
      <shortdescription>Return the convergence history</shortdescription>
      <description>Adds 'history', one entry an iteration, to the returned dictionary.</description>
      <value type="bool">False</value>
    </param>
    <param name="usemask" type="string">
      <shortdescription>Type of mask (user, pb, auto-multithresh)</shortdescription>
      <description>
        'user' takes mask and pbmask, and 'pb' takes pbmask alone. So does 'auto-multithresh', and
        .mask then outlines the emission that was found.
      </description>
      <value type="string">user</value>
      <allowed kind="enum">
        <value>user</value> <value>pb</value> <value>auto-multithresh</value>
      </allowed>
    </param>
    <param name="mask" type="any" subparam="true">
      <shortdescription>Image name(s), region file(s) or region string(s)</shortdescription>
      <description>
        The model lies inside the union of these, but for the faint wings of a point between pixels. Images count where they are not zero; regions
        are CRTF.
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="pbmask" type="double" subparam="true">
      <shortdescription>Primary beam mask</shortdescription>
      <description>
        The model is zero where the primary beam is below this level.
        Under usemask='pb' it is at least the size of pblimit, as in tclean.
      </description>
      <value type="double">0.0</value>
      <allowed kind="range"><value range="min">0.0</value><value range="max">1.0</value></allowed>
    </param>
    <param name="sidelobethreshold" type="double" subparam="true">
      <shortdescription>Sidelobe threshold in auto-masking</shortdescription>
      <description>The outline stays above this many times the sidelobes of the peak residual.</description>
      <value type="double">3.0</value>
    </param>
    <param name="noisethreshold" type="double" subparam="true">
      <shortdescription>Noise threshold in auto-masking</shortdescription>
      <description>Peaks above this many times the robust rms are outlined.</description>
      <value type="double">5.0</value>
    </param>
    <param name="lownoisethreshold" type="double" subparam="true">
      <shortdescription>Low noise threshold in auto-masking</shortdescription>
      <description>The outline of a peak grows down to this many times the robust rms.</description>
      <value type="double">1.5</value>
    </param>
    <param name="negativethreshold" type="double" subparam="true">
      <shortdescription>Negative threshold in auto-masking</shortdescription>
      <description>Above 0, troughs this many times the robust rms deep are outlined too.</description>
      <value type="double">0.0</value>
    </param>
    <param name="smoothfactor" type="double" subparam="true">
      <shortdescription>Smoothing in auto-masking</shortdescription>
      <description>The outline is smoothed with this many times the beam.</description>
      <value type="double">1.0</value>
    </param>
    <param name="minbeamfrac" type="double" subparam="true">
      <shortdescription>Smallest region in auto-masking</shortdescription>
      <description>Peaks that cover less than this share of the beam are left out.</description>
      <value type="double">0.3</value>
    </param>
    <param name="cutthreshold" type="double" subparam="true">
      <shortdescription>Cut after smoothing in auto-masking</shortdescription>
      <description>The smoothed outline is cut at this share of its peak.</description>
      <value type="double">0.01</value>
    </param>
    <param name="growiterations" type="int" subparam="true">
      <shortdescription>Growth steps in auto-masking</shortdescription>
      <description>The outline of a peak grows by this many pixels at most.</description>
      <value type="int">75</value>
      <allowed kind="range"><value range="max">1000000</value></allowed>
    </param>
    <param name="dogrowprune" type="bool" subparam="true">
      <shortdescription>Pruning after growth in auto-masking</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="bool">True</value>
    </param>
    <param name="minpercentchange" type="double" subparam="true">
      <shortdescription>Least change in auto-masking</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="double">-1.0</value>
    </param>
    <param name="verbose" type="bool" subparam="true">
      <shortdescription>More messages in auto-masking</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="bool">False</value>
    </param>
    <param name="fastnoise" type="bool" subparam="true">
      <shortdescription>Fast noise estimate in auto-masking</shortdescription>
      <description>Only concerns CLEAN: accepted, with no effect.</description>
      <value type="bool">True</value>
    </param>
    <param name="restart" type="bool">
      <shortdescription>True: go on from an earlier run. False: increment imagename</shortdescription>
      <description>
        True resumes the checkpoint of a run with the same data and settings, and otherwise replaces
        the products. False leaves them, and writes to IMAGENAME_2, IMAGENAME_3 and so on.
      </description>
      <value type="bool">True</value>
    </param>
    <param name="savemodel" type="string">
      <shortdescription>Save model visibilities (none, modelcolumn)</shortdescription>
      <description>'modelcolumn' writes MODEL_DATA, for self-calibration.</description>
      <value type="string">none</value>
      <allowed kind="enum">
        <value>none</value> <value>modelcolumn</value>
      </allowed>
    </param>
    <param name="calcres" type="bool">
      <shortdescription>Calculate the initial residual image</shortdescription>
      <description>False goes on from the .model and .residual on disk.</description>
      <value type="bool">True</value>
    </param>
    <param name="calcpsf" type="bool">
      <shortdescription>Calculate the PSF</shortdescription>
      <description>False goes on from the .psf and .sumwt on disk.</description>
      <value type="bool">True</value>
    </param>
    <param name="psfcutoff" type="double" subparam="true">
      <shortdescription>Level above which the PSF is fitted</shortdescription>
      <description>The restoring beam is fitted to the main lobe above this level.</description>
      <value type="double">0.35</value>
      <allowed kind="range"><value range="min">0.0</value><value range="max">1.0</value></allowed>
    </param>
    <param name="parallel" type="bool">
      <shortdescription>Spread the planes over MPI ranks</shortdescription>
      <description>Needs mpiexec or mpicasa. Without either, the run is serial.</description>
      <value type="bool">False</value>
    </param>
    <param name="superresolution" type="double" subparam="true">
      <shortdescription>Fineness of an automatic cell</shortdescription>
      <description>
        An empty cell becomes 1 / (2 x superresolution x the longest baseline in wavelengths).
      </description>
      <value type="double">1.5</value>
      <allowed kind="range"><value range="min">0.0</value></allowed>
    </param>
    <param name="noisescale" type="double" subparam="true">
      <shortdescription>Factor on the noise level of the prior</shortdescription>
      <description>
        Above 1 gives a smoother model; below 1, a deeper one with more risk of false features.
      </description>
      <value type="double">1.0</value>
      <allowed kind="range"><value range="min">0.0</value></allowed>
    </param>
    <param name="alpha" type="any" subparam="true">
      <shortdescription>Spectral index to start from: a number, an image or 'dirty'</shortdescription>
      <description>
        S is proportional to nu**alpha. 'dirty' fits it to the dirty cube. Left empty, the algorithm
        chooses.
      </description>
      <type>double</type><type>string</type>
      <value type="string"/>
    </param>
    <param name="fixalpha" type="bool" subparam="true">
      <shortdescription>Keep alpha as given</shortdescription>
      <description>
        True ties the planes together with alpha throughout, where False refits it as the model
        grows.
      </description>
      <value type="bool">False</value>
    </param>
    <param name="shelf" type="string" subparam="true">
      <shortdescription>Denoiser shelf (empty: the built-in one)</shortdescription>
      <description>
        A shelf made by casa-hyperairi train, or a CSV of noise levels and ONNX files.
        'nonexpansive' is a built-in denoiser under which the iteration with accelerate=False is
        sure to converge; its images are less sharp.
      </description>
      <value type="string"/>
    </param>
    <param name="accelerate" type="bool" subparam="true">
      <shortdescription>Use momentum and annealing</shortdescription>
      <description>False is the paper's plain iteration, which takes many more steps.</description>
      <value type="bool">True</value>
    </param>
    <param name="tolerance" type="double" subparam="true">
      <shortdescription>Relative change that counts as converged (-1: automatic)</shortdescription>
      <description>0 runs until another stop is reached.</description>
      <value type="double">-1.0</value>
      <allowed kind="range"><value range="min">-1.0</value></allowed>
    </param>
    <param name="facetsize" type="int" subparam="true">
      <shortdescription>Side of a denoiser facet in pixels (0: automatic)</shortdescription>
      <description>Smaller facets use less memory and give the same image.</description>
      <value type="int">0</value>
      <allowed kind="range"><value range="min">0</value></allowed>
    </param>
    <param name="device" type="string" subparam="true">
      <shortdescription>Where the denoiser runs (auto, cpu, cuda)</shortdescription>
      <description>'auto' takes a GPU if one works, and the CPU otherwise. The ranks of a host take its GPUs in turn. 'cuda:1' names one GPU.</description>
      <value type="string">auto</value>
    </param>
    <param name="nthreads" type="int">
      <shortdescription>Threads for each process (0: its share of the cores)</shortdescription>
      <description>Gridding, FFTs and the prior all use them. At most 2048.</description>
      <value type="int">0</value>
      <allowed kind="range"><value range="min">0</value><value range="max">2048</value></allowed>
    </param>
    <param name="seed" type="int" subparam="true">
      <shortdescription>Seed of the random flips and turns</shortdescription>
      <description>The same seed gives the same model.</description>
      <value type="int">0</value>
      <allowed kind="range"><value range="min">0</value></allowed>
    </param>
    <param name="nrealizations" type="int" subparam="true">
      <shortdescription>Draws for .sharp and error bars (0: none)</shortdescription>
      <description>
        So many skies like the model are observed and imaged again, which gives .sharp,
        .sharp.error, .model.error and the errors of measure. 16 is a fair number, 2 the least and
        1000 the most.
      </description>
      <value type="int">0</value>
      <allowed kind="range"><value range="min">0</value><value range="max">1000</value></allowed>
    </param>
    <param name="report" type="bool">
      <shortdescription>Write IMAGENAME.report.html</shortdescription>
      <description>One self-contained page of pictures, diagnostics and parameters.</description>
      <value type="bool">False</value>
    </param>
    <param name="signed" type="any" subparam="true">
      <shortdescription>Whether the sky may be negative ('auto', True, False)</shortdescription>
      <description>
        'auto' lets Stokes I be negative only where the data clearly demand it, as absorption does.
        True treats both signs alike, and False allows no negative pixel. Q, U and V are always
        signed.
      </description>
      <type>bool</type><type>string</type>
      <value type="string">auto</value>
    </param>
    <param name="baddata" type="string" subparam="true">
      <shortdescription>Data that no sky can explain ('drop', 'keep')</shortdescription>
      <description>
        'drop' leaves out wild samples and bad antennas, baselines, scans and channels, and warns.
        'keep' only warns. The MeasurementSet is not changed.
      </description>
      <value type="string">drop</value>
      <allowed kind="enum"><value>drop</value><value>keep</value></allowed>
    </param>
    <param name="selfcal" type="string">
      <shortdescription>Self-calibration ('none', 'auto', 'p', 'ap')</shortdescription>
      <description>
        Solves antenna gains with the sky, and writes them as calibration tables. 'p' solves phases.
        'auto' and 'ap' go on to amplitudes. A step is kept only if hidden baselines support it.
        The MeasurementSet is not changed.
      </description>
      <value type="string">none</value>
      <allowed kind="enum">
        <value>none</value> <value>auto</value> <value>p</value> <value>ap</value>
      </allowed>
    </param>
    <param name="solint" type="any" subparam="true">
      <shortdescription>Solution interval ('auto', 'int', 'inf', '60s')</shortdescription>
      <description>
        'auto' makes the gains smooth in time, over as long as each antenna's signal needs. The
        others are gaincal's, and never reach across a scan.
      </description>
      <type>string</type><type>double</type><type>int</type>
      <value type="string">auto</value>
    </param>
    <param name="refant" type="any" subparam="true">
      <shortdescription>Reference antenna name(s)</shortdescription>
      <description>
        The antenna whose phase is zero in the tables, or a list such as 'ea05,ea21', of which the
        first with data is taken. It does not change the image. Left empty, phases are about the
        array's mean.
      </description>
      <type>string</type><type>int</type>
      <value type="string"/>
    </param>
    <param name="sdimage" type="string">
      <shortdescription>A single dish's map, to be fitted with the visibilities</shortdescription>
      <description>
        A CASA or FITS image in Jy/beam or K, on any pixels and channels, with its beam in the header.
      </description>
      <value type="string"/>
    </param>
    <param name="sdpsf" type="string" subparam="true">
      <shortdescription>An image of the dish's beam</shortdescription>
      <description>Left empty, the beam is the Gaussian in the header of sdimage.</description>
      <value type="string"/>
    </param>
    <param name="sdgain" type="double" subparam="true">
      <shortdescription>Weight of the dish</shortdescription>
      <description>A factor on the weight that the map's measured noise gives it.</description>
      <value type="double">1.0</value>
    </param>
    <param name="sdfactor" type="any" subparam="true">
      <shortdescription>Factor on the dish's flux ('auto' or a number)</shortdescription>
      <description>
        As feather's. 'auto' fits it where dish and array measure the same spacings, and is 1 if
        they overlap too little.
      </description>
      <type>string</type><type>double</type>
      <value type="string">auto</value>
    </param>
    <param name="without" type="any" subparam="true">
      <shortdescription>Safeguards to leave out, by name</shortdescription>
      <description>
        For finding out what a safeguard does to an image. The summary lists those that acted.
      </description>
      <type>string</type><type>stringVec</type>
      <value type="string"/>
    </param>
    <param name="averaging" type="bool">
      <shortdescription>Average channels as far as the image allows</shortdescription>
      <description>
        Planes of a million visibilities or more are averaged in frequency as they are read, within
        the gridder's accuracy. False keeps every channel, which takes much longer.
      </description>
      <value type="bool">True</value>
    </param>
    <param name="memory" type="any">
      <shortdescription>Memory for each process, such as '8GB'</shortdescription>
      <description>
        A job whose images need more is refused, and visibilities that do not fit wait in a scratch
        file. A number is in GB. Left empty, the images may take what the host has free, and the
        visibilities 0.3 GB.
      </description>
      <type>string</type><type>double</type>
      <value type="string"/>
    </param>

    <!-- inp shows a sub-parameter under the value that it belongs to, and the others never. -->
    <constraints>
      <when param="selectdata">
        <equals type="bool" value="True">
          <default param="field"/> <default param="spw"/> <default param="timerange"/>
          <default param="uvrange"/> <default param="antenna"/> <default param="scan"/>
          <default param="observation"/> <default param="intent"/>
        </equals>
      </when>
      <when param="cell">
        <equals type="stringVec" value="">
          <default param="superresolution"/>
        </equals>
        <equals type="string" value="">
          <default param="superresolution"/>
        </equals>
      </when>
      <when param="specmode">
        <equals type="string" value="mvc">
          <default param="reffreq"/> <default param="nchan"/> <default param="outframe"/>
          <default param="perchanweightdensity"/>
        </equals>
        <equals type="string" value="mfs">
          <default param="reffreq"/>
        </equals>
        <equals type="string" value="cube">
          <default param="nchan"/> <default param="start"/> <default param="width"/>
          <default param="outframe"/> <default param="veltype"/> <default param="restfreq"/>
          <default param="reffreq"/> <default param="interpolation"/>
          <default param="perchanweightdensity"/>
        </equals>
        <equals type="string" value="cubesource">
          <default param="nchan"/> <default param="start"/> <default param="width"/>
          <default param="veltype"/> <default param="restfreq"/> <default param="reffreq"/>
          <default param="interpolation"/> <default param="perchanweightdensity"/>
        </equals>
        <equals type="string" value="cubedata">
          <default param="nchan"/> <default param="start"/> <default param="width"/>
          <default param="veltype"/> <default param="restfreq"/> <default param="reffreq"/>
          <default param="interpolation"/> <default param="perchanweightdensity"/>
        </equals>
      </when>
      <when param="gridder">
        <equals type="string" value="mosaic">
          <default param="vptable"/> <default param="mosweight"/> <default param="usepointing"/>
          <default param="normtype"/>
        </equals>
        <notequals type="string" value="">
          <default param="vptable"/>
        </notequals>
      </when>
      <when param="deconvolver">
        <equals type="string" value="hyperairi">
          <default param="alpha"/> <default param="fixalpha"/> <default param="shelf"/>
          <default param="facetsize"/> <default param="device"/> <default param="seed"/>
        </equals>
        <equals type="string" value="airi">
          <default param="shelf"/> <default param="facetsize"/> <default param="device"/>
          <default param="seed"/>
        </equals>
        <equals type="string" value="mtmfs">
          <default param="nterms"/>
        </equals>
      </when>
      <when param="restoration">
        <equals type="bool" value="True">
          <default param="restoringbeam"/> <default param="pbcor"/>
        </equals>
      </when>
      <when param="weighting">
        <equals type="string" value="natural">
          <default param="uvtaper"/>
        </equals>
        <equals type="string" value="uniform">
          <default param="uvtaper"/>
        </equals>
        <equals type="string" value="radial">
          <default param="uvtaper"/>
        </equals>
        <equals type="string" value="superuniform">
          <default param="npixels"/> <default param="uvtaper"/>
        </equals>
        <equals type="string" value="briggs">
          <default param="robust"/> <default param="npixels"/> <default param="uvtaper"/>
        </equals>
        <equals type="string" value="briggsabs">
          <default param="robust"/> <default param="noise"/> <default param="npixels"/>
          <default param="uvtaper"/>
        </equals>
        <equals type="string" value="briggsbwtaper">
          <default param="robust"/> <default param="uvtaper"/>
        </equals>
      </when>
      <when param="niter">
        <notequals type="int" value="0">
          <default param="threshold"/> <default param="nsigma"/> <default param="nmajor"/>
          <default param="tolerance"/> <default param="noisescale"/> <default param="accelerate"/>
          <default param="nrealizations"/> <default param="signed"/> <default param="baddata"/>
          <default param="without"/>
        </notequals>
      </when>
      <when param="selfcal">
        <notequals type="string" value="none">
          <default param="solint"/> <default param="refant"/>
        </notequals>
      </when>
      <when param="sdimage">
        <notequals type="string" value="">
          <default param="sdpsf"/> <default param="sdgain"/> <default param="sdfactor"/>
        </notequals>
      </when>
      <when param="usemask">
        <equals type="string" value="user">
          <default param="mask"/> <default param="pbmask"/>
        </equals>
        <equals type="string" value="pb">
          <default param="pbmask"/>
        </equals>
        <equals type="string" value="auto-multithresh">
          <default param="pbmask"/> <default param="sidelobethreshold"/>
          <default param="noisethreshold"/> <default param="lownoisethreshold"/>
          <default param="negativethreshold"/> <default param="smoothfactor"/>
          <default param="minbeamfrac"/> <default param="cutthreshold"/>
          <default param="growiterations"/>
        </equals>
      </when>
      <when param="calcpsf">
        <equals type="bool" value="True">
          <default param="psfcutoff"/>
        </equals>
      </when>
    </constraints>
  </input>
  <output>
    <param name="summary" type="record">
      <description>Iterations, stop reason, and the noise, flux and residual of each plane.</description>
    </param>
  </output>
  <example>
    thyperairi(vis='target.ms', imagename='target', imsize=512, cell='0.3arcsec',
               nchan=8, weighting='briggs', robust=0.0)
  </example>
</task>
</casaxml>
