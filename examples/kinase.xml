<?xml version="1.0" encoding="UTF-8"?>
<!-- A kinase and its substrate, in micromolar and one litre, as many BioModels are. The constants are made up. -->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="kinase_cycle">
    <listOfUnitDefinitions>
      <unitDefinition id="substance"><listOfUnits><unit kind="mole" scale="-6"/></listOfUnits></unitDefinition>
    </listOfUnitDefinitions>
    <listOfCompartments><compartment id="cell" size="1"/></listOfCompartments>
    <listOfSpecies>
      <species id="Kinase" compartment="cell" initialConcentration="0"/>
      <species id="Substrate" compartment="cell" initialConcentration="20"/>
      <species id="Complex" compartment="cell" initialConcentration="0"/>
      <species id="Product" compartment="cell" initialConcentration="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="k_on" value="5"/>
      <parameter id="k_off" value="10"/>
      <parameter id="k_cat" value="20"/>
      <parameter id="k_phosphatase" value="2"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="binding" reversible="true">
        <listOfReactants><speciesReference species="Kinase"/><speciesReference species="Substrate"/></listOfReactants>
        <listOfProducts><speciesReference species="Complex"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><minus/>
              <apply><times/><ci>cell</ci><ci>k_on</ci><ci>Kinase</ci><ci>Substrate</ci></apply>
              <apply><times/><ci>cell</ci><ci>k_off</ci><ci>Complex</ci></apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="phosphorylation" reversible="false">
        <listOfReactants><speciesReference species="Complex"/></listOfReactants>
        <listOfProducts><speciesReference species="Kinase"/><speciesReference species="Product"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><ci>k_cat</ci><ci>Complex</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="dephosphorylation" reversible="false">
        <listOfReactants><speciesReference species="Product"/></listOfReactants>
        <listOfProducts><speciesReference species="Substrate"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci><ci>k_phosphatase</ci><ci>Product</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
